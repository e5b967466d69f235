"""What ties a network down."""
