//! What a sender sends when nobody asks, and what it says of its hosts.
