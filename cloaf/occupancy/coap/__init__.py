"""COAP, and the loss and the optimiser that are built on its parts."""
