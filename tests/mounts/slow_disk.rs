//! What a host with a slow disk costs the network.
