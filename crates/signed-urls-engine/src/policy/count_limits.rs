//! The options that count requests: `maxClients`, `maxStreams` and `maxUses`, and their timeouts.

use std::num::{NonZeroU8, NonZeroU32};

use super::Protection;
use super::client_key::client_key;
use crate::counts::{ClientLimit, CountedRequest, StreamLimit, UseLimit};
use crate::document::options::{Kind, MAX_SECONDS, OptionSpec};
use crate::document::section::Section;
use crate::session::options::SESSION;
use crate::token::limits::{MAX_STREAMS, MAX_USES};
use crate::token::link::{Link, VIEWER};
use crate::token::tenant::Tenant;
use crate::wire::reason::{CheckResult, Reason};
use crate::wire::request::Request;

pub const MAX_CLIENTS: OptionSpec = OptionSpec::new(
    "maxClients",
    Kind::Number(1, 256),
    "How many client addresses may use one link. Default: any number.",
);
pub const IDLE_TIMEOUT: OptionSpec = OptionSpec::new(
    "idleTimeout",
    Kind::Number(1, 86_400),
    "Seconds after which a silent stream no longer counts. If it is written, it also frees a silent \
    address under maxClients. Default: 60.",
);
pub const RESUME_WINDOW: OptionSpec = OptionSpec::new(
    "resumeWindow",
    Kind::Number(0, MAX_SECONDS),
    "For how many seconds after a download the same address may get the same path again without \
    another use. Default: 3600.",
);

const DEFAULT_IDLE_TIMEOUT: u32 = 60;
const DEFAULT_RESUME_WINDOW: u32 = 3600;

/// A protection's limits on addresses, streams and uses. It has at least one of the three.
pub struct CountLimits {
    max_clients: Option<u16>,
    max_streams: Option<u8>,
    max_uses: Option<u32>,
    idle_timeout: Option<u32>,
    resume_window: u32,
}

/// What the counts need from a request whose link or grant is verified.
pub struct CountedLink<'l, 'a> {
    pub link: &'l Link<'a>,
    pub tenant: Tenant<'a>,
    /// The link's own limits, which can only lower the policy's.
    pub max_streams: Option<NonZeroU8>,
    pub max_uses: Option<NonZeroU32>,
    /// The decoded path, without any token.
    pub path: &'a [u8],
}

impl CountLimits {
    /// Reads the options. `has_session` is true if the protection starts sessions, which some
    /// algorithms do without the option.
    pub fn read(section: &Section, has_session: bool) -> Option<Self> {
        let limits = Self {
            max_clients: section.number(&MAX_CLIENTS),
            max_streams: section.number(&MAX_STREAMS),
            max_uses: section.number(&MAX_USES),
            idle_timeout: section.number(&IDLE_TIMEOUT),
            resume_window: section.number(&RESUME_WINDOW).unwrap_or(DEFAULT_RESUME_WINDOW),
        };
        let [has_clients, has_streams, has_uses] =
            [&MAX_CLIENTS, &MAX_STREAMS, &MAX_USES].map(|option| section.has(option));
        if has_streams && !section.has(&VIEWER) {
            let message = "needs viewer, to know whose streams to count";
            section.report_error(&MAX_STREAMS, message);
        } else if has_streams && !has_session && !section.has(&SESSION) {
            let message = "needs session, which makes one stream of a playlist and its segments";
            section.report_error(&MAX_STREAMS, message);
        } else if has_streams && !has_clients {
            let message = "counts everyone who shares one link as one stream; set maxClients too";
            section.warn(&MAX_STREAMS, message);
        }
        if has_uses && (section.has(&SESSION) || has_streams) {
            let message = "cannot be used with session, since every segment would be a use; to limit \
                a stream, use maxStreams or maxClients";
            section.report_error(&MAX_USES, message);
        }
        if !has_clients && !has_streams {
            section.warn_no_effect(&IDLE_TIMEOUT, "without maxStreams or maxClients");
        }
        if !has_uses {
            section.warn_no_effect(&RESUME_WINDOW, "without maxUses");
        }
        (has_clients || has_streams || has_uses).then_some(limits)
    }

    pub fn has_max_uses(&self) -> bool {
        self.max_uses.is_some()
    }

    /// Refuses a link that these limits could not count.
    pub fn check_link(&self, link: &Link) -> CheckResult {
        if self.max_streams.is_some() && link.viewer.is_none() {
            Err(Reason::NoViewerToCount)
        } else if self.max_uses.is_some() && link.expires.is_none() {
            Err(Reason::NoExpiryToCount)
        } else {
            Ok(())
        }
    }
}

impl Protection {
    pub fn count_limits(&self) -> Option<&CountLimits> {
        self.store_checks.as_ref()?.limits.as_ref()
    }

    /// Describes a request for the counts. Returns `None` if the protection counts nothing.
    #[inline]
    pub fn counted_request<'a>(
        &self,
        request: &'a dyn Request,
        counted: &CountedLink<'_, 'a>,
    ) -> Option<CountedRequest<'a>> {
        let (link, tenant) = (counted.link, counted.tenant);
        let (limits, id) = (self.count_limits()?, link.fingerprint.id()?);
        let client = || request.client_ip().map(client_key);
        let clients = limits.max_clients.map(|max| ClientLimit {
            max,
            client: client(),
            idle_timeout: limits.idle_timeout,
        });
        let streams = limits.max_streams.zip(link.viewer).map(|(max, viewer)| StreamLimit {
            max: counted.max_streams.map_or(max, |own| max.min(own.get())),
            viewer: tenant.scope(viewer.key()),
            idle_timeout: limits.idle_timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT),
        });
        let uses = limits.max_uses.map(|max| UseLimit {
            max: counted.max_uses.map_or(max, |own| max.min(own.get())),
            resume_window: limits.resume_window,
            client: client(),
            path: counted.path,
            is_reserved: false,
        });
        let until = if uses.is_some() {
            self.last_second_of_link(link)
        } else {
            self.last_counted_use(link)
        };
        Some(CountedRequest {
            link: id,
            viewer: link.viewer,
            tenant,
            method: request.method(),
            until: until.and_then(|until| until.try_into().ok()).unwrap_or(u32::MAX),
            clients,
            streams,
            uses,
        })
    }
}
