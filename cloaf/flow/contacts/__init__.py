"""The contacts that drive the flow: which patches of skin are near each other, and how deep they overlap."""
