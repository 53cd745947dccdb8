//! The command-line arguments of `revoke` and `sync`. clap shows the doc comments as help text.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgGroup, Args};

use crate::client::ClientFlags;
use crate::tenant::TenantFlag;

#[derive(Args)]
#[command(group = ArgGroup::new("what").args(["urls", "link", "viewer"]).required(true).multiple(true))]
pub struct Revoke {
    /// The YAML or JSON policy
    #[arg(long, value_name = "POLICY")]
    pub config: PathBuf,
    /// Also send the revocation to other machines, through this Redis [default: $SIGNED_URLS_REDIS]
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
    /// A link's id, as $signed_urls_link gives it; may be repeated
    #[arg(long, value_name = "ID")]
    pub link: Vec<OsString>,
    /// A viewer, as $signed_urls_viewer gives it; may be repeated
    #[arg(long, value_name = "ID")]
    pub viewer: Vec<OsString>,
    /// The last second of the revocation [default: for a URL, as long as the link or its stream could be used; else forever]
    #[arg(long, value_name = "UNIX")]
    pub until: Option<u64>,
    #[command(flatten)]
    pub tenant: TenantFlag,
    #[command(flatten)]
    pub client: ClientFlags,
    /// The links, or segment URLs from their streams
    #[arg(value_name = "URL")]
    pub urls: Vec<OsString>,
}

#[derive(Args)]
pub struct SyncArguments {
    /// The YAML or JSON policy
    #[arg(long, value_name = "POLICY")]
    pub config: PathBuf,
    /// A redis://, rediss:// or unix:// URL [default: $SIGNED_URLS_REDIS]
    #[arg(long, value_name = "URL")]
    pub redis: Option<String>,
}
