"""An explanation: its values, its table and its page."""
