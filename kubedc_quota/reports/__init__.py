"""The reports. Each works out plain values from the entitlements that the program uses, and then renders them."""
