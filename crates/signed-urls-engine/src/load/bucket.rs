//! Reads a policy's `buckets`.

use crate::bucket::{
    Address, Bucket, Buckets, Credentials, CredentialsSource, Follower, read_credentials_file,
};
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::{INVALID_NAME_MESSAGE, Section, is_url_safe_name};
use crate::policy::Policy;
use crate::policy::limits::{METHODS, Methods};
use crate::sigv4::Secret;
use crate::token::secrets::NAMED_KEYS;

pub const BUCKETS: OptionSpec = OptionSpec::new(
    "buckets",
    Kind::NamedSections(&[URL, REGION, KEYS, CREDENTIALS_FILE, BUCKET_METHODS]),
    "Private buckets that nginx signs its requests to, by the name in signed_urls_bucket.",
);
/// This option has `Kind::Secret`, so that messages never show its value. Some tools write
/// credentials into a store's URL.
const URL: OptionSpec = OptionSpec::new(
    "url",
    Kind::Secret,
    "The bucket's address, as https://BUCKET.HOST or https://HOST/BUCKET. A longer path is a prefix.",
)
.required();
const REGION: OptionSpec =
    OptionSpec::new("region", Kind::Name, "The bucket's region. Default: us-east-1.");
const KEYS: OptionSpec = OptionSpec {
    required: false,
    alternative: None,
    description: "Access keys, each with its id as name. The first signs.",
    ..NAMED_KEYS
};
const CREDENTIALS_FILE: OptionSpec = OptionSpec::new(
    "credentialsFile",
    Kind::Text,
    "In place of keys: AWS's shared credentials file, or the JSON of credential_process.",
);
const BUCKET_METHODS: OptionSpec = OptionSpec {
    description: "The methods that are signed; GET includes HEAD. Default: GET.",
    ..METHODS
};

impl Policy {
    /// Returns the buckets that the policy defines.
    pub fn buckets(&self) -> &Buckets {
        &self.rule_set.buckets
    }
}

/// Reads `buckets` from the top level of a policy.
pub fn read_buckets(top: &Section) -> Buckets {
    let mut buckets = Buckets::default();
    for (name, section) in top.named_sections(&BUCKETS) {
        if name.eq_ignore_ascii_case("off") {
            top.report_error(
                &BUCKETS,
                "no bucket can be named off, which signed_urls_bucket reserves",
            );
        }
        buckets.0.extend(read_bucket(&section).map(|bucket| (name.into(), bucket)));
    }
    buckets
}

fn read_bucket(section: &Section) -> Option<Bucket> {
    let address = read_address(section);
    let region = section.text(&REGION).unwrap_or("us-east-1");
    if !is_url_safe_name(region) {
        section.report_error(&REGION, INVALID_NAME_MESSAGE);
    }
    let methods = Methods::read(section, Some(&["GET"]));
    let credentials = read_credentials(section);
    Some(Bucket {
        address: address?,
        region: region.into(),
        credentials: credentials?,
        allows_method: Box::new(move |method| methods.allow(method)),
    })
}

fn read_address(section: &Section) -> Option<Address> {
    let address = Address::parse(section.text(&URL)?);
    let address = address.map_err(|cause| section.report_error(&URL, cause)).ok()?;
    if address.is_whole_store {
        section.warn(
            &URL,
            "seems to name a whole store, so a request's path chooses the bucket; add /BUCKET",
        );
    }
    Some(address)
}

fn read_credentials(section: &Section) -> Option<CredentialsSource> {
    if section.one_of(&[&KEYS, &CREDENTIALS_FILE])?.name == KEYS.name {
        let key = section.keys(&KEYS, |key| key.secret(&Secret::new))?.into_first()?;
        return Some(CredentialsSource::Policy(Credentials::permanent(&key.name?, key.material)));
    }
    // The path is made absolute, because workers may have a different working directory.
    let path = section.loader.resolve(section.text(&CREDENTIALS_FILE)?);
    let path = std::path::absolute(&path).unwrap_or(path);
    // This is only a warning, because a machine that signs or verifies links needs no credentials.
    if section.loader.options.reads_lists
        && let Err(cause) = Follower::start(read_credentials_file(&path))
    {
        section.warn(&CREDENTIALS_FILE, format_args!("cannot use {}: {cause}", path.display()));
    }
    Some(CredentialsSource::File(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "keys: [{ name: A, secret: a-secret-for-the-tests }]";

    /// Returns the errors or the warnings of a policy with these buckets.
    fn messages(buckets: &str) -> String {
        let text = format!("default: {{ algorithm: deny }}\nbuckets: {buckets}");
        let loaded = Policy::parse(text.as_bytes(), "policy.yaml");
        let found = loaded.as_ref().map_or_else(|error| error.diagnostics(), Policy::warnings);
        found.iter().map(ToString::to_string).collect()
    }

    #[test]
    fn a_url_and_a_key_are_enough() {
        assert_eq!(messages(&format!("{{ a: {{ url: 'https://h/b', {KEY} }} }}")), "");
    }

    #[test]
    fn each_mistake_is_named() {
        for (buckets, message) in [
            ("[a]", "must be a mapping"),
            ("{ a: { KEY } }", "buckets.a.url: is required"),
            ("{ a: { URL } }", "give one of keys, credentialsFile"),
            ("{ a: { URL, KEY, credentialsFile: c } }", "give only one of"),
            ("{ a: { URL, KEY, regoin: r } }", "did you mean \"region\""),
            ("{ a: { URL, KEY, region: a/b } }", "buckets.a.region: may hold only"),
            ("{ a: { URL, KEY }, a: { URL, KEY } }", "this name is repeated"),
            ("{ a b: { URL, KEY } }", "a name may hold only"),
            ("{ off: { URL, KEY } }", "no bucket can be named off"),
            ("{ a: { url: 'https://s3.amazonaws.com', KEY } }", "a whole store"),
            ("{ a: { URL, credentialsFile: /no/such/file } }", "no such file"),
        ] {
            let found = messages(&buckets.replace("KEY", KEY).replace("URL", "url: 'https://h/b'"));
            assert!(found.contains(message), "{buckets}: {found}");
        }
    }

    #[test]
    fn a_password_in_the_url_is_not_shown() {
        let found = messages(&format!("\n  a:\n    url: https://id:hunter2@h/b\n    {KEY}"));
        assert!(found.contains("buckets.a.url: must be"), "{found}");
        assert!(!found.contains("hunter2"), "{found}");
    }
}
