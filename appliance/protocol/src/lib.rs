//! What is said on weir's sockets: by users to the forwarder, and between the forwarder and the
//! services process. It has the messages alone, and nothing that acts on them.

// A part of the `weir` program, with no promises to other users.
#![doc(hidden)]

pub mod control;
pub mod services;
