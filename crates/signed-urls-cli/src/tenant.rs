//! The flag `--tenant`, which `sign`, `verify`, `revoke` and `unrevoke` share.

use clap::Args;
use signed_urls_engine::{TenantName, TenantNameBuf};

#[derive(Args)]
pub struct TenantFlag {
    /// The tenant, in place of the value of the policy's tenant option
    #[arg(long, value_name = "NAME", value_parser = parse_tenant)]
    tenant: Option<TenantNameBuf>,
}

impl TenantFlag {
    pub fn name(&self) -> Option<TenantName<'_>> {
        self.tenant.as_ref().map(TenantNameBuf::as_name)
    }
}

fn parse_tenant(text: &str) -> Result<TenantNameBuf, &'static str> {
    TenantName::parse(text.as_bytes()).map(Into::into)
}
