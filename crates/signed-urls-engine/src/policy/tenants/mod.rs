//! The option `tenant`: finds the tenant of a request.

mod table;

use std::path::Path;
#[cfg(feature = "tools")]
use std::path::PathBuf;
use std::sync::Arc;

pub use self::table::{Report, TenantTable};
use super::Policy;
use crate::document::key_files::KeyFiles;
use crate::document::options::{Kind, OptionSpec};
use crate::token::key_directory::KeySource;
use crate::token::template::{Template, VariableInputs};
use crate::token::tenant::Tenant;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;
use crate::wire::tenant::{TenantName, TenantNameBuf};
use crate::wire::url::Url;

pub const TENANT: OptionSpec = OptionSpec::new(
    "tenant",
    Kind::Text,
    "Whose request it is: fixed text, or nginx variables such as $host. Default: no tenants.",
);

/// The tenants of a policy that has the option `tenant`.
pub struct Tenants {
    /// The option, as it is written.
    pub option: Box<str>,
    pub name: NameSource,
    /// The tenants that have keys, if the policy has a `keyDirectory`. Without one, every valid
    /// name is a tenant.
    pub table: Option<TenantTable>,
    /// The policy's key directories, whether or not they have been read.
    #[cfg(feature = "tools")]
    pub directories: Vec<PathBuf>,
}

/// Where the name of a request's tenant comes from.
#[derive(Clone, PartialEq)]
pub enum NameSource {
    /// The policy, or the user of a command, has named one tenant for all requests.
    Fixed(TenantNameBuf),
    Variables(Template),
}

/// What the server has shown as the request's tenant before an access phase. A rewrite may have put
/// that into the request's path, so the request must not be admitted for another tenant.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum ShownTenant<'a> {
    #[default]
    NotShown,
    /// The server has always shown this tenant, or with `None` an empty value.
    Always(Option<TenantName<'a>>),
    Several,
}

impl<'a> ShownTenant<'a> {
    /// Records that the server shows `name`.
    pub fn add(&mut self, name: Option<TenantName<'a>>) {
        let is_same = *self == Self::NotShown || *self == Self::Always(name);
        *self = if is_same { Self::Always(name) } else { Self::Several };
    }

    /// Returns false if the request would be judged for a tenant other than the one that was shown.
    #[inline]
    pub(crate) fn allows(self, name: Option<TenantName<'_>>) -> bool {
        match self {
            _ if name.is_none() => true,
            Self::NotShown => true,
            Self::Always(shown) => shown == name,
            Self::Several => false,
        }
    }
}

impl Policy {
    /// Returns the tenant of a request for `url`, or why every rule denies the request.
    #[inline]
    pub(crate) fn tenant_of<'a>(
        &'a self,
        request: &'a dyn Request,
        url: &Url<'a>,
    ) -> CheckResult<Tenant<'a>> {
        match &self.tenants {
            None => Ok(Tenant::default()),
            Some(tenants) => tenants.find(request, url),
        }
    }

    /// Returns the option `tenant`, as it is written.
    pub fn tenant_option(&self) -> Option<&str> {
        Some(&self.tenants.as_ref()?.option)
    }

    /// Returns the tenant of all requests, if it does not depend on the request.
    pub fn fixed_tenant(&self) -> Option<TenantName<'_>> {
        match &self.tenants.as_ref()?.name {
            NameSource::Fixed(name) => Some(name.as_name()),
            NameSource::Variables(_) => None,
        }
    }

    /// Returns the number of tenants that have a key in a key directory.
    pub fn tenant_count(&self) -> usize {
        self.tenant_table().map_or(0, TenantTable::tenant_count)
    }

    /// Returns the number of files in key directories that give no key.
    pub fn faulty_key_file_count(&self) -> usize {
        self.tenant_table().map_or(0, TenantTable::faulty_file_count)
    }

    /// Returns a policy with the same rules, and with the key files that `files_of` gives for each key
    /// directory. `report` gets the findings in the files that have changed.
    pub(crate) fn with_key_files(
        &self,
        files_of: impl Fn(&Path) -> KeyFiles,
        report: Report,
    ) -> Self {
        let tenants = self.tenants.as_deref().map(|tenants| {
            let table = tenants.table.as_ref().map(|table| {
                let with_files = |source: &KeySource| KeySource {
                    files: files_of(&source.directory),
                    ..source.clone()
                };
                let sources = table.sources().iter().map(with_files).collect();
                TenantTable::new(sources, tenants.name.is_lower_case(), Some(table), report)
            });
            Box::new(Tenants {
                option: tenants.option.clone(),
                name: tenants.name.clone(),
                table,
                #[cfg(feature = "tools")]
                directories: tenants.directories.clone(),
            })
        });
        Self {
            rule_set: Arc::clone(&self.rule_set),
            warnings: Arc::clone(&self.warnings),
            variables: Arc::clone(&self.variables),
            tenants,
            is_suspended: false.into(),
        }
    }

    pub(crate) fn tenant_table(&self) -> Option<&TenantTable> {
        self.tenants.as_ref()?.table.as_ref()
    }
}

impl NameSource {
    /// Returns true if the name of a request's tenant never has a capital letter.
    pub fn is_lower_case(&self) -> bool {
        matches!(self, Self::Variables(template) if template.is_lower_case())
    }
}

impl Tenants {
    /// Returns the text that stands for the request's tenant, which may not be a valid name.
    #[inline]
    pub fn name_in<'a>(&'a self, request: &'a dyn Request, url: &Url<'a>) -> CheckResult<&'a [u8]> {
        match &self.name {
            NameSource::Fixed(name) => Ok(name.as_name().as_bytes()),
            NameSource::Variables(template) => template.fill(&VariableInputs::new(request, url)),
        }
    }

    fn find<'a>(&'a self, request: &'a dyn Request, url: &Url<'a>) -> CheckResult<Tenant<'a>> {
        let name = self.name_in(request, url).map_err(|_| Reason::NoTenant)?;
        let parse = || TenantName::parse(name).map_err(|_| Reason::NoTenant);
        match &self.table {
            None => Ok(Tenant { name: Some(parse()?), keys: &[] }),
            // The table has only valid names, so a name that is found needs no check.
            Some(table) => table.get(name).map_or_else(|| Err(table.why_unknown(parse()?)), Ok),
        }
    }
}
