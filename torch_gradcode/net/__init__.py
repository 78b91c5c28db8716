"""Control messages: sockets, framing and authentication."""
