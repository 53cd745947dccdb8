//! The command-line arguments of `revoke` and `unrevoke`. clap shows the doc comments as help text.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args};

use crate::arguments::parse_seconds;
use crate::client::ClientFlags;
use crate::tenant::TenantFlag;

#[derive(Args)]
pub struct Revoke {
    #[command(flatten)]
    pub selection: Selection,
    /// The last second of the revocation [default: for a URL, as long as the link or its stream could be used; else forever]
    #[arg(long, value_name = "UNIX")]
    pub until: Option<u64>,
    /// In place of --until: how long the revocation lasts, as in 90, 15m, 2h or 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_seconds, conflicts_with = "until")]
    pub duration: Option<u64>,
}

// The arguments that `revoke` and `unrevoke` share.
#[derive(Args)]
#[command(group = ArgGroup::new("what").args(["urls", "link", "viewer"]).required(true).multiple(true))]
pub struct Selection {
    /// The YAML or JSON policy
    #[arg(long, value_name = "POLICY")]
    pub config: PathBuf,
    /// Also send the change to other machines, through this Redis [default: $SIGNED_URLS_REDIS]
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
    /// A link's id, as $signed_urls_link gives it; may be repeated
    #[arg(long, value_name = "ID")]
    pub link: Vec<OsString>,
    /// A viewer, as $signed_urls_viewer gives it; may be repeated
    #[arg(long, value_name = "ID")]
    pub viewer: Vec<OsString>,
    #[command(flatten)]
    pub tenant: TenantFlag,
    #[command(flatten)]
    pub client: ClientFlags,
    /// The links, or segment URLs from their streams
    #[arg(value_name = "URL")]
    pub urls: Vec<OsString>,
}
