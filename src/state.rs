//! What the module remembers of a request, across internal redirects, and how it gets a verdict.

use std::cell::Cell;
use std::net::IpAddr;
use std::ptr;

use signed_urls::{Place, Policy, Removal, Request, Route, Status, Verdict};

use crate::config::{LocConf, Mode};
use crate::earned::Earned;
use crate::nginx::{ComplexValue, Http, now};
use crate::places;
use crate::playlist::Playlist;
use crate::refusal::Log;

pub struct State<'r> {
    /// The main request.
    pub http: Http<'r>,
    /// What the client sent, which `$request_uri` may no longer be.
    target: &'r [u8],
    /// Likewise: an error page turns the method into GET.
    method: Cell<&'r [u8]>,
    /// The last location with a policy, until one says `off`.
    holder: Cell<Option<&'r LocConf>>,
    /// What the last policy that looked for a path token has found, which its verdict starts from.
    route: Cell<Option<(&'r Policy, &'r Route<'r>)>>,
    /// The route whose path token has left `$uri`.
    pub removed: Cell<Option<&'r Route<'r>>>,
    /// The last access phase's verdict, and whose it is.
    settled: Cell<Option<(&'r Policy, &'r Verdict<'r>)>>,
    /// The mode under which that was enforced.
    mode: Cell<Mode>,
    provisional: Cell<Option<&'r Provisional<'r>>>,
    cookies: Cell<Option<&'r [u8]>>,
    pub log: Log<'r>,
    pub earned: Earned<'r>,
    pub playlist: Playlist<'r>,
    /// A verdict is in the making, so a directive's value cannot ask for one.
    judging: Cell<bool>,
    /// How often one has been asked for all the same.
    asked_while_judging: Cell<u32>,
    /// A variable of a policy has done so. nginx may have kept what came of that, so this lasts.
    has_looped: Cell<bool>,
}

/// A verdict for variables, good while the request stays at one step.
#[derive(Clone, Copy)]
struct Provisional<'r> {
    step: (*const LocConf, isize, *const u8),
    verdict: &'r Verdict<'r>,
}

impl<'r> State<'r> {
    /// The state of a main request that is under a policy, or has been. One that nginx could not
    /// parse has no URL to judge, and goes only where its `error_page` says.
    #[inline]
    pub fn of(http: Http<'r>) -> Option<&'r Self> {
        let is_unparsed = || http.request_uri().is_empty() && http.is_internal();
        http.existing_state().or_else(|| {
            (http.conf().active_policy().is_some() && !is_unparsed()).then(|| http.state())
        })
    }

    pub fn new(http: Http<'r>) -> Self {
        Self {
            http,
            target: http.request_uri(),
            method: Cell::new(http.method()),
            holder: Cell::new(None),
            route: Cell::new(None),
            removed: Cell::new(None),
            settled: Cell::new(None),
            mode: Cell::new(Mode::On),
            provisional: Cell::new(None),
            cookies: Cell::new(None),
            log: Log::default(),
            earned: Earned::default(),
            playlist: Playlist::default(),
            judging: Cell::new(false),
            asked_while_judging: Cell::new(0),
            has_looped: Cell::new(false),
        }
    }

    /// The request enters a location. One with no policy keeps the last, unless it says `off`.
    pub fn enter(&self, conf: &'r LocConf) {
        if conf.mode() == Mode::Off {
            self.holder.set(None);
        } else if conf.policy.is_some() {
            self.holder.set(Some(conf));
        }
    }

    /// The policy that applies now, and the location that it comes from.
    #[inline]
    pub fn policy(&self) -> Option<(&'r Policy, &'r LocConf)> {
        let conf = self.http.conf();
        let holder = if conf.policy.is_none() && conf.mode() != Mode::Off {
            self.holder.get()?
        } else {
            conf
        };
        Some((holder.active_policy()?, holder))
    }

    /// True when `policy` has judged the request, or is about to.
    pub fn has_met(&self, policy: &Policy) -> bool {
        let met = [self.settled.get().map(|it| it.0), self.policy().map(|it| it.0)];
        met.into_iter().flatten().any(|other| ptr::eq(other, policy))
    }

    /// True when a policy applies that no access phase has checked the request against.
    #[inline]
    pub fn is_unchecked(&self) -> bool {
        self.policy().is_some_and(|(policy, _)| {
            self.settled.get().is_none_or(|(checked, _)| !ptr::eq(checked, policy))
        })
    }

    /// Where `policy` leads the client's target. That depends on nothing else, so it is found once.
    pub fn route(&'r self, policy: &'r Policy) -> &'r Route<'r> {
        self.known_route(policy).unwrap_or_else(|| {
            let route = self.http.keep(|| policy.route(self));
            self.route.set(Some((policy, route)));
            route
        })
    }

    /// The change that has taken a path token out of `$uri`.
    pub fn removal(&self) -> Option<Removal<'r>> {
        self.removed.get()?.removal()
    }

    fn known_route(&self, policy: &Policy) -> Option<&'r Route<'r>> {
        self.route.get().filter(|(router, _)| ptr::eq(*router, policy)).map(|(_, route)| route)
    }

    /// A policy refuses, so nothing that the request has earned goes out.
    pub fn forfeit(&self) {
        self.earned.forfeit();
        self.playlist.forget();
    }

    /// The client's own target.
    pub fn sent_target(&self) -> &'r [u8] {
        self.target
    }

    /// The verdict of the last access phase.
    pub fn settled(&self) -> Option<&'r Verdict<'r>> {
        self.settled.get().map(|(_, verdict)| verdict)
    }

    /// That verdict, and the mode under which it was enforced.
    pub fn enforced(&self) -> Option<(&'r Verdict<'r>, Mode)> {
        Some((self.settled()?, self.mode.get()))
    }

    /// Takes the place that the settled verdict asks for. If another client has been quicker, this
    /// gives the refusal that replaces that verdict.
    pub fn take_place(&self) -> Result<(), &'r Verdict<'r>> {
        let Some((policy, verdict)) = self.settled.get() else { return Ok(()) };
        if verdict
            .place(self)
            .is_none_or(|place| places::take(self.http.main_conf(), &place, now()))
        {
            return Ok(());
        }
        let refusal = self.http.keep(|| verdict.without_place());
        self.settled.set(Some((policy, refusal)));
        Err(refusal)
    }

    /// The access phase's verdict, and whether it is a new one.
    #[inline]
    pub fn settle(&'r self, policy: &'r Policy, mode: Mode) -> (&'r Verdict<'r>, bool) {
        self.mode.set(mode);
        let earlier = self
            .settled
            .get()
            .filter(|(judge, _)| ptr::eq(*judge, policy))
            .map(|(_, verdict)| verdict);
        let verdict = self.judge(policy, earlier);
        let is_new = earlier.is_none_or(|earlier| !ptr::eq(earlier, verdict));
        if is_new {
            self.settled.set(Some((policy, verdict)));
            self.log.written.set(None);
        }
        (verdict, is_new)
    }

    /// The verdict that variables show: the settled one, unless another policy has yet to speak.
    pub fn shown(&'r self) -> Option<&'r Verdict<'r>> {
        if self.judging.get() {
            self.asked_while_judging.set(self.asked_while_judging.get().wrapping_add(1));
        }
        let Some((policy, _)) = self.policy().filter(|_| self.is_unchecked()) else {
            return self.settled();
        };
        if self.judging.get() {
            return None;
        }
        let step =
            (ptr::from_ref(self.http.conf()), self.http.phase_step(), self.http.uri().as_ptr());
        if let Some(known) = self.provisional.get().filter(|known| known.step == step) {
            return Some(known.verdict);
        }
        // A `geo` or `map` value cached now, before realip, would reach the final verdict.
        let verdict = self.http.without_caching_variables(|| self.judge(policy, None));
        self.provisional.set(Some(self.http.keep(|| Provisional { step, verdict })));
        Some(verdict)
    }

    /// `valid` and refusals last; `open` holds only for the path and method that it was given for.
    #[inline]
    fn judge(&'r self, policy: &'r Policy, earlier: Option<&'r Verdict<'r>>) -> &'r Verdict<'r> {
        self.judging.set(true);
        // Once a token has been removed no other policy looks for one, so a known route is its own.
        let first = || match (self.known_route(policy), self.removal()) {
            (Some(route), _) => route.judge(self, now()),
            (None, Some(removal)) => policy.judge_after(self, &removal, now()),
            (None, None) => policy.judge(self, now()),
        };
        let mut verdict = earlier.unwrap_or_else(|| self.http.keep(first));
        let (path, method) = (self.http.uri(), self.http.method());
        if verdict.status() == Status::Open
            && (!verdict.forward().serves(self, path) || method != self.method.get())
        {
            // For this verdict alone, the request has the method that nginx now gives it.
            let sent = self.method.replace(method);
            verdict = self.http.keep(|| policy.judge_changed_path(self, verdict, path, now()));
            self.method.set(sent);
        }
        self.judging.set(false);
        verdict
    }

    /// A directive's value in this location, or else in the one that the policy comes from.
    fn value(&self, directive: fn(&LocConf) -> Option<ComplexValue>) -> Option<&'r [u8]> {
        let value = directive(self.http.conf()).or_else(|| directive(self.holder.get()?))?;
        Some(self.http.evaluate(value))
    }
}

impl Request for State<'_> {
    fn target(&self) -> &[u8] {
        self.target
    }

    fn base_url(&self) -> &[u8] {
        self.value(|conf| conf.base_url).unwrap_or_else(|| {
            self.http.join([self.http.scheme(), b"://", self.http.authority()].into_iter())
        })
    }

    fn cookies(&self) -> &[u8] {
        let cookies = self.cookies.get().unwrap_or_else(|| {
            let headers = || self.http.header(b"cookie");
            match headers().fold((0, &b""[..]), |(count, _), header| (count + 1, header)) {
                (0 | 1, only) => only,
                _ => self.http.join(headers().flat_map(|header| [header, b";"])),
            }
        });
        self.cookies.set(Some(cookies));
        cookies
    }

    fn client_ip(&self) -> Option<IpAddr> {
        self.http.client_ip()
    }

    fn country(&self) -> &[u8] {
        self.value(|conf| conf.country).unwrap_or_default()
    }

    fn method(&self) -> &[u8] {
        self.method.get()
    }

    fn for_each_header<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], &'a [u8])) {
        self.http.headers().for_each(|(name, value)| visit(name, value));
    }

    fn variable(&self, name: &str) -> Option<&[u8]> {
        let asked = self.asked_while_judging.get();
        let value = self.http.variable(*self.http.main_conf().variables.get(name)?);
        self.has_looped.set(self.has_looped.get() || self.asked_while_judging.get() != asked);
        value.filter(|_| !self.has_looped.get())
    }

    fn has_room_for(&self, place: Option<&Place>) -> bool {
        place.is_some_and(|place| places::has_room(self.http.main_conf(), place, now()))
    }

    fn may_be_served_if_refused(&self) -> bool {
        self.http.satisfies_any()
            || self.policy().is_some_and(|(_, conf)| conf.mode() == Mode::Monitor)
    }

    fn scratch(&self, len: usize) -> &mut [u8] {
        self.http.scratch(len)
    }
}
