//! Builds the payload of a new token.

use serde_json::{Map, Value};

use super::claims::{PayloadRules, binds_client};
use super::limits;
use super::required::RequiredClaim;
use crate::algorithms::prelude::*;
use crate::token::signing::ExampleClient;
use crate::token::template::{Variable, VariableInputs};
use crate::wire::encoding::percent_decode;
use crate::wire::network::parse_network;
use crate::wire::url::Url;

type Object = Map<String, Value>;

impl PayloadRules {
    /// Returns a payload that passes [`PayloadRules::check`]. The signer's own claims are added last,
    /// so that they replace any others.
    pub fn payload_for(&self, signing: &SigningRequest) -> SignResult<Value> {
        let (url, _) = Url::new(signing.request, signing.path.as_bytes(), signing.query.as_bytes());
        self.payload_with_scope(signing, self.path_for(signing, &url)?)
    }

    /// Works like [`PayloadRules::payload_for`], with the claim `scope` in place of the path claim.
    pub fn payload_with_scope(
        &self,
        signing: &SigningRequest,
        scope: Option<(String, Value)>,
    ) -> SignResult<Value> {
        let (url, _) = Url::new(signing.request, signing.path.as_bytes(), signing.query.as_bytes());
        let mut payload = Object::new();
        payload.insert("exp".into(), signing.expires.into());
        payload.extend(signing.not_before().map(|start| ("nbf".into(), start.into())));
        payload.extend(scope);
        add_required(&self.required, &mut payload, signing, &url)?;
        if let Some((name, viewer)) = self.viewer.as_deref().zip(signing.viewer()) {
            payload.insert(name.into(), viewer.into());
        }
        // Two tokens with the same claims would be one link, and would share its counts.
        let is_counted = self.enforceable.max_uses || self.enforceable.max_streams;
        if is_counted && !payload.contains_key("jti") {
            let mut id = [0; 16];
            getrandom::fill(&mut id)
                .or_else(|error| sign_error(format!("no random jti: {error}")))?;
            payload.insert("jti".into(), const_hex::encode(id).into());
        }
        let limits = self.limits_for(signing);
        if !limits.is_empty() {
            insert_nested(&mut payload, limits::CLAIM, limits.into());
        }
        for (name, value) in signing.claims() {
            if name == "exp" {
                return sign_error("give the claim exp as --expires or --ttl");
            }
            insert_nested(&mut payload, name, value.clone()).map_or_else(
                || sign_error(format!("the claim {name} is inside one that is not an object")),
                Ok,
            )?;
        }
        Ok(payload.into())
    }

    /// Returns the claim that says what the token opens, if the policy has one.
    fn path_for(&self, signing: &SigningRequest, url: &Url) -> SignResult<Option<(String, Value)>> {
        match (&self.path_claim, signing.prefix()?) {
            (None, None) => Ok(None),
            (None, Some(_)) => sign_error("with pathClaim: false, a token has no prefix"),
            (Some(name), Some(prefix)) => {
                let prefix = percent_decode(signing.request, prefix.as_bytes());
                text_claim(name, &[prefix, b"*"].concat()).map(Some)
            }
            (Some(_), None) if url.served.ends_with(b"*") => {
                sign_error("a final * would make the path a prefix; give --prefix if that is meant")
            }
            (Some(name), None) => text_claim(name, url.served).map(Some),
        }
    }

    /// Returns the fields of `signed_urls` that the signer's method, address and countries ask for.
    fn limits_for(&self, signing: &SigningRequest) -> Object {
        let address = signing.client_ip().filter(|_| !self.binds_client);
        let fields = [
            ("methods", signing.given_method().map(|method| vec![method].into())),
            ("ip", address.map(|address| address.to_string().into())),
            ("countries", signing.countries().map(Value::from)),
        ];
        fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
    }
}

/// Adds the first accepted value of each claim that the policy requires, unless the signer gives
/// that claim.
pub fn add_required(
    required: &[RequiredClaim],
    payload: &mut Object,
    signing: &SigningRequest,
    url: &Url,
) -> SignResult<()> {
    let (request, client) = (signing.request, signing.bound_ip(binds_client(required))?);
    let (path, uri, query) = (url.path, url.served, url.query);
    let inputs = VariableInputs { request, path, uri, query, base_url: None, client };
    let is_given = |name: &str| signing.claims().iter().any(|(given, _)| given == name);
    for claim in required.iter().filter(|claim| !is_given(&claim.name)) {
        let Some(value) = claim.values.first() else { continue };
        for (_, variable) in &value.variables {
            match variable {
                Variable::Host | Variable::BaseUrl => drop(signing.origin()?),
                Variable::Server(name) if request.variable(name).is_none() => {
                    return sign_error(format!(
                        "only nginx knows ${name}; give --var {name}=VALUE"
                    ));
                }
                _ => {}
            }
        }
        let (name, value) = text_claim(&claim.name, value.fill(&inputs)?)?;
        // A limit is enforced only inside its object. Any other name is signed as it is written.
        if name.split_once('.').is_some_and(|(outer, _)| outer == limits::CLAIM) {
            insert_nested(payload, &name, value);
        } else {
            payload.insert(name, value);
        }
    }
    Ok(())
}

/// Returns a client that is within the limits of `payload`.
pub fn example_client(payload: &Value) -> ExampleClient {
    let field = |name| payload.get(limits::CLAIM)?.get(name);
    let text = |name| field(name)?.as_str();
    let first = |name| field(name)?.get(0)?.as_str();
    ExampleClient {
        method: first("methods").map(str::to_ascii_uppercase),
        address: text("ip").and_then(|ip| parse_network(ip.as_bytes())).map(|net| net.addr()),
        country: first("countries").map(Into::into),
        content_type: text("contentType").map(Into::into),
        start: payload.get("nbf").and_then(Value::as_u64),
    }
}

fn text_claim(name: &str, text: &[u8]) -> SignResult<(String, Value)> {
    match str::from_utf8(text) {
        Ok(text) => Ok((name.into(), text.into())),
        Err(_) => sign_error(format!("the claim {name} can hold only UTF-8")),
    }
}

/// Sets the member `name`, in which each dot leads into an object, unless the name is a URL. An object
/// is merged into one that is there already, so that no limit is lost. Returns `None` if a dot leads
/// into any other value.
fn insert_nested(object: &mut Object, name: &str, value: Value) -> Option<()> {
    if let Some((outer, inner)) = name.split_once('.').filter(|_| !name.contains("://")) {
        let outer = object.entry(outer).or_insert_with(|| Object::new().into());
        return insert_nested(outer.as_object_mut()?, inner, value);
    }
    match (object.entry(name).or_insert(Value::Null), value) {
        (Value::Object(old), Value::Object(new)) => old.extend(new),
        (slot, value) => *slot = value,
    }
    Some(())
}
