"""What every HTML page shares: the template environment, the layout, the macros and the stylesheet."""
