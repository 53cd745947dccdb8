//! The option `from`: where a token may be.

use super::signing::{SignResult, cannot};
use super::signing_request::SigningRequest;
use super::view::View;
use crate::document::options::{Kind, OptionSpec};
use crate::document::section::Section;
use crate::wire::cookies::Values;
use crate::wire::query::Name;
use crate::wire::reason::CheckResult;

pub const FROM: OptionSpec = OptionSpec::new(
    "from",
    Kind::List,
    "Where the token may be, in order: query, cookie, header. Default: [query, cookie] for akamai, [query] for jwt.",
);

#[derive(Clone, Copy, PartialEq)]
pub enum TokenSource {
    Query,
    Cookie,
    Header,
}

pub struct TokenSources {
    sources: Vec<TokenSource>,
    /// Of the parameter and of the cookie.
    name: [Name; 1],
}

impl TokenSources {
    pub fn read(section: &Section, name: Name, default: &[TokenSource]) -> Self {
        let configured = section.non_empty_list(&FROM, |source| {
            match source.trim().to_ascii_lowercase().as_str() {
                "query" => Ok(TokenSource::Query),
                "cookie" => Ok(TokenSource::Cookie),
                "header" => Ok(TokenSource::Header),
                _ => Err("each must be one of query, cookie, header".into()),
            }
        });
        let mut sources = Vec::new();
        for &source in configured.as_deref().unwrap_or(default) {
            if !sources.contains(&source) {
                sources.push(source);
            }
        }
        Self { sources, name: [name] }
    }

    pub fn name(&self) -> &str {
        &self.name[0]
    }

    /// A token in the query is removed even where another place decides.
    pub fn params(&self) -> &[Name] {
        if self.sources.contains(&TokenSource::Query) { &self.name } else { &[] }
    }

    /// Each place with its tokens, as sent. `in_headers` finds those of the headers.
    pub fn tokens<'a>(
        &self,
        view: &View<'a>,
        in_headers: impl Fn() -> Values<'a>,
    ) -> CheckResult<impl Iterator<Item = (TokenSource, Values<'a>)>> {
        let [in_query] = if view.params.has_token() { view.params.sent()? } else { [None] };
        Ok(self.sources.iter().map(move |&source| {
            let tokens = match source {
                TokenSource::Query => in_query.into_iter().collect(),
                TokenSource::Cookie => view.cookies(&self.name).into_iter().flatten().collect(),
                TokenSource::Header => in_headers(),
            };
            (source, tokens)
        }))
    }

    /// The link that carries `token`.
    pub fn link(&self, signing: &SigningRequest, token: &str) -> SignResult {
        let pair = format!("{}={token}", self.name());
        if self.sources.contains(&TokenSource::Query) {
            Ok(signing.with_params(pair))
        } else if self.sources.contains(&TokenSource::Cookie) {
            Ok(signing.with_cookie(pair))
        } else {
            cannot("a link cannot carry a header; add query or cookie to from")
        }
    }
}
