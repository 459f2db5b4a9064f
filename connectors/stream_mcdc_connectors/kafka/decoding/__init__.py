"""From a message's bytes to flat records."""
