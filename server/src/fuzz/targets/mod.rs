//! Each target's file says what an input is, and what must hold for it.

mod acl;
mod commands;
mod config;
mod credentials;
mod glob;
mod inline;
mod lua;
mod memcached;
mod rdb;
mod resp;
mod restore;
mod ssd;

pub(super) const ALL: &[super::Target] = &[
    acl::TARGET,
    commands::TARGET,
    config::TARGET,
    credentials::TARGET,
    glob::TARGET,
    inline::TARGET,
    lua::TARGET,
    memcached::TARGET,
    rdb::TARGET,
    resp::TARGET,
    restore::TARGET,
    ssd::TARGET,
];
