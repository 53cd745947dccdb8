//! Reads a policy's `tenant`, and checks the files of its key directories.

use crate::document::key_files::KeyFile;
use crate::document::loader::Loader;
use crate::document::section::Section;
use crate::policy::Policy;
use crate::policy::tenants::{NameSource, TENANT, TenantTable, Tenants};
use crate::token::key_directory::{Finding, KEY_DIRECTORY, KeySource, take_key_sources};
use crate::token::template::Template;
use crate::wire::tenant::TenantName;

/// Reads `tenant` from the top level of a policy, after all of its protections have been read. The
/// result shares what has not changed with the `previous` version of the policy.
pub fn read_tenants(top: &Section, previous: Option<&Policy>) -> Option<Tenants> {
    let sources = take_key_sources(top.loader);
    if !top.has(&TENANT) {
        for section in sources.iter().filter_map(|source| protection_of(top.loader, source)) {
            let cause = "needs \"tenant\" at the top level of the policy, as in tenant: $host";
            section.report_error(&KEY_DIRECTORY, cause);
        }
        if top.loader.options.tenant.is_some() {
            top.report_error(&TENANT, "is not in the policy, so --tenant does not apply");
        }
        return None;
    }
    let option = top.text(&TENANT)?;
    let name = read_name_source(top, option)?;
    #[cfg(feature = "tools")]
    let directories = sources.iter().map(|source| source.directory.clone()).collect();
    // Without its keys, a policy cannot tell which tenants there are.
    let has_table = !sources.is_empty() && top.loader.options.reads_secrets;
    let table = has_table.then(|| {
        let mut report =
            |source: &KeySource, file: &KeyFile, finding| warn(top.loader, source, file, finding);
        let previous = previous.and_then(Policy::tenant_table);
        TenantTable::new(sources, name.is_lower_case(), previous, &mut report)
    });
    Some(Tenants {
        option: option.into(),
        name,
        table,
        #[cfg(feature = "tools")]
        directories,
    })
}

fn read_name_source(top: &Section, option: &str) -> Option<NameSource> {
    let given = top.loader.options.tenant;
    if option.contains('$') {
        let template = top.template(&TENANT, option)?;
        check_fixed_text(top, &template);
        let has_capital = |name: TenantName| name.as_bytes().iter().any(u8::is_ascii_uppercase);
        return match given {
            Some(name) if template.is_lower_case() && has_capital(name) => top
                .fail(&TENANT, "is always in lower case, so --tenant cannot have a capital letter"),
            Some(name) => Some(NameSource::Fixed(name.into())),
            None => Some(NameSource::Variables(template)),
        };
    }
    match TenantName::parse(option.as_bytes()) {
        Ok(name) if given.is_none_or(|given| given == name) => Some(NameSource::Fixed(name.into())),
        Ok(name) => {
            top.fail(&TENANT, format_args!("is always {name}, so --tenant cannot name another"))
        }
        Err(cause) => top.fail(&TENANT, cause),
    }
}

/// Reports an error if the text around the variables could never be part of a valid name.
fn check_fixed_text(top: &Section, template: &Template) {
    if let Err(cause) = TenantName::parse(template.with_variables_as("a").as_bytes()) {
        top.report_error(&TENANT, cause);
    }
}

fn warn(loader: &Loader, source: &KeySource, file: &KeyFile, finding: Finding) {
    let message = finding.describe(&source.path_for_message(file));
    protection_of(loader, source).inspect(|section| section.warn(&KEY_DIRECTORY, message));
}

fn protection_of<'l>(loader: &'l Loader<'l>, source: &KeySource) -> Option<Section<'l>> {
    Section::open(loader, source.protection)
}
