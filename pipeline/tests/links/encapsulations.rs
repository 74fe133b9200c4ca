//! Subscribers and flows under each encapsulation, and inside tunnels.
