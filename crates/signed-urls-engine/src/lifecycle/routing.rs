//! The events before the access phase, in which a token is removed from the path.

use super::{Effect, Effects, Lifecycle, Location, Mode, PolicyId, Server};
use crate::policy::Policy;
use crate::policy::route::{PathTokenRemoval, Route};

/// What the server does after a location has been entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    /// The server continues in this location.
    Continue,
    /// A token has been removed from the path, so the server chooses a location again.
    FindLocationAgain,
}

impl<'a, L: Location + 'a> Lifecycle<'a, L> {
    /// Handles a request that has reached a virtual server. A path token is removed now, before a
    /// rewrite or the choice of a location can see it.
    pub fn on_server_entered(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) {
        if let Some((id, policy)) = self.own_policy_with_path_tokens(server) {
            self.remove_path_token(server, effects, id, policy);
        }
    }

    /// Handles a request that has entered a location: remembers the location's policy, and removes
    /// a path token.
    #[inline]
    pub fn on_location_entered(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
    ) -> Routing {
        self.remember_location(server.location());
        let Some((id, policy)) = self.own_policy_with_path_tokens(server) else {
            return Routing::Continue;
        };
        // Choosing again after an internal redirect could lead into an `internal` location. A named
        // location is not chosen by its path, so there it is enough to change the path.
        if server.is_in_named_location() {
            self.remove_path_token(server, effects, id, policy);
        } else if !server.is_internal() && self.remove_path_token(server, effects, id, policy) {
            return Routing::FindLocationAgain;
        }
        Routing::Continue
    }

    /// Makes the policy of `location` follow the request into locations that have none. The server
    /// calls this directly if it leaves a location for an error page before `on_location_entered`
    /// has run.
    #[inline]
    pub fn remember_location(&mut self, location: &'a L) {
        if location.mode() == Mode::Off {
            self.policy_location = None;
        } else if location.policy().is_some() {
            self.policy_location = Some(location);
        }
    }

    /// Returns the change that removed a token from the server's path, if there has been one.
    pub(super) fn path_token_removal(&self) -> Option<PathTokenRemoval<'a>> {
        self.removed_token?.removal()
    }

    /// Returns the route that the policy `id` has found for the client's target, if it has looked
    /// for one.
    pub(super) fn known_route(&self, id: PolicyId) -> Option<&'a Route<'a>> {
        self.route.filter(|&(policy_id, _)| policy_id == id).map(|(_, route)| route)
    }

    /// Returns the policy that the current location itself names, if that policy has path tokens.
    #[inline]
    fn own_policy_with_path_tokens(
        &mut self,
        server: &impl Server<'a, Location = L>,
    ) -> Option<(PolicyId, &'a Policy)> {
        let location = server.location();
        let id = location.policy().filter(|_| location.mode() != Mode::Off)?;
        let policy = self.pin(server, id);
        policy.has_path_tokens().then_some((id, policy))
    }

    /// Removes the token from the path, unless something has rewritten the path, and returns true
    /// if it did so. The target keeps the token until the access phase, so that
    /// `return 301 https://$host$request_uri` works.
    fn remove_path_token(
        &mut self,
        server: &impl Server<'a, Location = L>,
        effects: &mut Effects<'a, L>,
        id: PolicyId,
        policy: &'a Policy,
    ) -> bool {
        if self.removed_token.is_some() {
            return false;
        }
        let request = server.request(None, self.method);
        let route = self.known_route(id).unwrap_or_else(|| server.alloc(|| policy.route(request)));
        self.route = Some((id, route));
        let Some(removal) = route.removal() else { return false };
        let Some(path) = removal.apply_to(request, server.path()) else { return false };
        effects.push(Effect::SetPath { path, was_encoded: removal.path.contains(&b'%') });
        self.removed_token = Some(route);
        true
    }
}
