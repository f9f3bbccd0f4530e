"""One module for each `kind` of dataset. It holds that kind's config keys, and reads its files into `Records`."""
