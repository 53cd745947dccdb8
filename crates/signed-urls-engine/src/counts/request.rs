//! What the counts need to know about a request whose link is valid.

use xxhash_rust::xxh3::xxh3_64;

use super::record::Owner;
use crate::token::link::{LinkId, Viewer};
use crate::token::tenant::Tenant;

/// A request with a valid link or grant, and the limits that apply to it.
pub struct CountedRequest<'a> {
    pub link: LinkId,
    pub viewer: Option<Viewer<'a>>,
    pub tenant: Tenant<'a>,
    pub method: &'a [u8],
    /// The last second in which the link, or a session that it starts, can be used.
    pub until: u32,
    pub clients: Option<ClientLimit>,
    pub streams: Option<StreamLimit>,
    pub uses: Option<UseLimit<'a>>,
}

/// The option `maxClients`, as it applies to one request.
pub struct ClientLimit {
    pub max: u16,
    /// The number that stands for the client's address or network, if it has one.
    pub client: Option<u64>,
    /// The seconds after which a silent address is forgotten, if it ever is.
    pub idle_timeout: Option<u32>,
}

/// The option `maxStreams`, as it applies to one request.
pub struct StreamLimit {
    pub max: u8,
    /// The id of the viewer under its tenant.
    pub viewer: LinkId,
    pub idle_timeout: u32,
}

/// The option `maxUses`, as it applies to one request.
pub struct UseLimit<'a> {
    pub max: u32,
    pub resume_window: u32,
    /// The number that stands for the client's address or network, if it has one.
    pub client: Option<u64>,
    /// The decoded path, without any token.
    pub path: &'a [u8],
    /// True if the request has reserved a use of this link before an internal redirect.
    pub is_reserved: bool,
}

impl CountedRequest<'_> {
    /// Returns the id of the link under its tenant.
    pub(super) fn scoped_link(&self) -> LinkId {
        self.tenant.scope(self.link)
    }

    /// Returns true for HEAD, which is the only method that is never counted. Any other, even
    /// OPTIONS, can get the content from an upstream that ignores the method.
    pub(super) fn is_head(&self) -> bool {
        self.method == b"HEAD"
    }

    /// Returns whose quota the request's records count against. A link that names no viewer has a
    /// quota of its own.
    pub(super) fn owner(&self) -> Owner {
        let viewer = self.tenant.scope(self.viewer.map_or(self.link, Viewer::key));
        let hash = |bytes: &[u8]| (xxh3_64(bytes) as u32).max(1);
        let tenant = self.tenant.name.map_or(0, |name| hash(name.as_bytes()));
        Owner { viewer: hash(&viewer.0), tenant }
    }
}
