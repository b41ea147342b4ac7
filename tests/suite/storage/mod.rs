//! Storage back ends, and the servers and proxy that test them.

mod location;
