#!/usr/bin/env perl

# signed-urls check --against says what a change does, and nginx agrees.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256);
use JSON::PP qw(encode_json);
use MIME::Base64 qw(encode_base64url);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $LINK  = 'algorithm: cloudflare, secret: right-secret';
my $ALLOW = 'algorithm: allow';
my $DENY  = 'algorithm: deny';

my $t = SignedUrls::Nginx->new->serve(qw(/v/a/main.m3u8 /v/a/1.ts /public-contracts/a.pdf));
chdir $t->dir or die "chdir: $!\n";

# The default is on line 1, and the rules start on line 3.
sub policy {
    my ($default, @rules) = @_;
    return "default: { $default }\n" . (@rules ? join '', "exceptions:\n", map {"  - { $_ }\n"} @rules : '');
}

sub check {
    my (@arguments) = @_;
    my $result = run($COMMAND, 'check', @arguments);
    return "$result->{err}$result->{out}exit $result->{exit}\n";
}

# Returns the warnings, each as "LINE: text".
sub changes {
    my ($old, $new, @flags) = @_;
    $t->write('old/policy.yaml' => $old, 'new.yaml' => $new);
    my $said = check(@flags, qw(--against old/policy.yaml new.yaml));
    return [$said] if $said !~ /^exit 0$/m;
    return [map { s/^(\d+): (?:default|\w+\[\d+\]): /$1: /r } $said =~ /^warning: new\.yaml: ?(.*)/mg];
}

sub load {
    my ($policy) = @_;
    $t->write('policy.yaml' => $policy)->reload or die "the policy did not load\n";
    return;
}

my $public = <<'END';
default: { algorithm: cloudflare, secret: right-secret, methods: [GET] }
exceptions:
  - path: /public/
    algorithm: allow
    methods: [GET]
END
$t->write('policy.yaml' => $public, 'before.yaml' => $public);
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');

subtest 'a dropped slash' => sub {
    $t->write('after.yaml' => $public =~ s{/public/}{/public}r);
    my $said = check(qw(--against before.yaml after.yaml));
    my ($documented) = slurp("$ROOT/docs/command.md") =~ /^### What a change does.*?^```text\n(.*?)^```/ms;
    is $said =~ s/after\.yaml/policy.yaml/gr, "${documented}exit 0\n", 'is a warning, as in the docs';
    like check(qw(--strict --against before.yaml after.yaml)), qr/^after.yaml: 1 warning\nexit 1$/m, 'which fails --strict';
    my ($example) = $said =~ /for example, GET (\S+)/;
    $t->serve($example);
    $t->verdict_is($_, 'missing', "before, $_ needs a link") for $example, '/public-contracts/a.pdf';
    load(slurp('after.yaml'));
    $t->verdict_is($_, 'open', "after, $_ is open") for $example, '/public-contracts/a.pdf';
};

my $bots = sub {"$LINK, fallback: { algorithm: searchbots, ranges: [$_[0]] }"};
my $keys = sub { 'keys: [' . join(', ', map {"{ name: $_, secret: secret-of-$_ }"} @_) . ']' };
my $session = 'session: { secret: session-secret }';
for (
    ['the same policy', $public, $public],
    ['disjoint rules in another order', map { policy($DENY, @$_) } ["path: /a/, $ALLOW", "path: /b/, $LINK, $session"], ["path: /b/, $LINK, $session", "path: /a/, $ALLOW"]],
    ['another spelling', policy($DENY, "path: /é/, extensions: [MP4], $ALLOW"), policy($DENY, "path: //%C3%A9/, extensions: [.mp4], $ALLOW")],
    ['a prefix as a pattern', policy($DENY, "path: /a/b, $ALLOW"), policy($DENY, "path: /a/, pathFilter: ['b*'], $ALLOW")],
    ['the other layout', policy($ALLOW, "path: /a/, $LINK"), "algorithms: [{ path: /a/, $LINK }]"],
    ['paths that nginx never serves', policy($DENY), policy($DENY, "path: /a/, pathFilter: ['b/%2E%2E/*'], $ALLOW")],
    ["a layout's default", policy($DENY, "path: /a/, $LINK"), "algorithms: [{ path: /a/, $LINK }]", 'some requests that were refused are now open; for example, GET /file'],
    ['overlapping rules in another order', (map { policy($DENY, @$_) } ["extensions: [pdf], $LINK", "path: /a/, $ALLOW"], ["path: /a/, $ALLOW", "extensions: [pdf], $LINK"]),
        '3: some requests no longer need a link; for example, GET /a/file.pdf'],
    ['letter case', policy($LINK, "pathFilter: ['*.z'], $ALLOW"), policy($LINK, "extensions: [z], $ALLOW"), '3: some requests no longer need a link; for example, GET /file.Z'],
    ['a new link rule', policy($ALLOW), policy($ALLOW, "path: '/é 1/', $LINK"), '3: some requests that were open now need a link; for example, GET /%C3%A9%201/file'],
    ['deny to link', policy($DENY), policy("$LINK, methods: [GET]"), '1: some GET and HEAD requests that were refused now pass with a link; for example, GET /file'],
    ['link to deny', policy($LINK), policy($DENY), '1: some requests that passed with a link are now refused; for example, GET /file'],
    ['more methods for a link', policy("$LINK, methods: [GET]"), policy($LINK), '1: some requests other than GET and HEAD that were refused now pass with a link; for example, POST /file'],
    ['more open methods', (map { policy("$ALLOW, methods: [$_], fallback: { $LINK }") } 'OPTIONS', 'OPTIONS, PUT'), '1: some PUT requests no longer need a link; for example, PUT /file'],
    ["more methods for one key's links", (map { policy("$LINK, methods: [$_], fallback: { algorithm: cloudflare, secret: upload-secret, methods: [PUT] }") } 'GET', 'GET, PUT'),
        '1: some PUT requests now pass with cloudflare links that did not allow them; for example, PUT /file'],
    ['more methods for grants', policy("$LINK, $session"), policy("$LINK, $session, methods: [GET, PUT]"),
        '1: some PUT requests now pass with a session\'s grant, which did not allow them; for example, PUT /file',
        '1: some requests other than GET, HEAD and PUT that passed with a link are now refused; for example, POST /file'],
    ['more addresses', policy($bots->('192.0.2.0/25')), policy($bots->('192.0.2.0/24')),
        '1: some requests now pass without a link from addresses that searchbots did not list; for example, GET /file from 192.0.2.128'],
    ['the same addresses', policy($bots->('192.0.2.0/25, 192.0.2.128/25')), policy($bots->('192.0.2.0/24'))],
    ['a key that is gone', (map { policy('algorithm: cloudflare, ' . $keys->(@$_)) } [qw(a b)], [qw(c a)]), '1: for some paths, the cloudflare key "b" is gone; for example, GET /file'],
    ['a token in the path', (map { policy($ALLOW, "path: /v/, algorithm: alibaba, secret: right-secret, type: $_") } qw(b a)),
        '3: for some paths, a token in the path now has another form or position, or is new or gone, so a URL with one may fall under another rule; for example, GET /v/file'],
    ['several old rules', policy($ALLOW, map {"path: /$_/, $LINK"} 1 .. 5), policy($ALLOW),
        '1: some requests no longer need a link; for example, GET /1/file, GET /2/file, GET /3/file, and 2 more'],
) {
    my ($name, $old, $new, @expected) = @$_;
    is_deeply [sort grep {/for example|incomplete|^error/} @{ changes($old, $new) }], [sort @expected], $name;
}

subtest sessions => sub {
    # The id of the rule for /v/, computed as docs/formats.md describes.
    my $id     = unpack 'H12', sha256(pack 'Q> Q>/a* Q> Q>', 1, '/v/', 0, 0);
    my $stream = sub { policy($DENY, "path: /v/, $LINK, session: { $_[0] }" . ($_[1] // '')) };
    my ($key, $ts) = ('secret: session-secret', ', extensions: [ts, m3u8]');
    for (
        ['another selector', $key, [$key, $ts], qq(their rule now has another path, pathFilter or extensions; "group: $id" in this rule's session would keep them)],
        ['that group', $key, ["$key, group: $id", $ts]],
        ['another group', "$key, group: tv", ["$key, group: films"], q(their group has changed; "group: tv" in this rule's session would keep them)],
        ['another selector and key', $key, ['secret: another-secret', $ts], 'the session key has changed'],
        ['another selector and cookie', $key, ["$key, cookie: { name: other }", $ts], "their cookie's name has changed"],
        ['carrier playlist', $key, ["$key, carrier: playlist"], 'their carrier has changed'],
        ['carrier path, which reads cookies too', $key, ["$key, carrier: path"]],
        ['a new first key', $keys->('a'), [$keys->(qw(b a))]],
        ['a dropped key', $keys->('a'), [$keys->('b')], 'the key "a" that signed them is gone'],
        ['a replaced key', $keys->('a'), ['keys: [{ name: a, secret: another-secret }]'], 'the key "a" that signed them has another secret'],
        ['a new tenant', $key, [$key, $ts, "tenant: a\n"], "the policy's tenant has changed"],
    ) {
        my ($name, $before, $after, @expected) = @$_;
        my ($old, $new) = ($stream->($before), $stream->(@$after) . ($after->[2] // ''));
        is_deeply [map {/sessions end, because (.*); for example/} @{ changes($old, $new) }], \@expected, $name;
        load($old);
        my $cookie = cookie_of($t->request(cloudflare(path => '/v/a/main.m3u8')));
        load($new);
        is $t->request('/v/a/1.ts', cookie => $cookie)->{code}, @expected ? 403 : 200, 'and nginx agrees';
    }
    is_deeply changes($stream->($key), policy($DENY, "path: /v/, $LINK")),
        ['3: for some paths, sessions end, because their rule now has no session; for example, GET /v/file'], 'a removed session';
    is_deeply changes(map { $stream->("carrier: playlist, keys: [{ name: $_, $key }]") } qw(a b)),
        ['3: for some paths, the session key "a" is gone; for example, GET /v/file'], "a playlist's grant does not name its key";
    my $two = policy($DENY, map {"path: /v/$_/, $LINK, $session"} qw(a b));
    is scalar(grep {/would keep them, but not the sessions of any other/} @{ changes($two, $stream->($key)) }), 2, 'one group cannot keep the sessions of two rules';
};

subtest "the old policy's files" => sub {
    my $with = sub { policy("algorithm: cloudflare, secretFile: $_[1], session: { $_[0] }") };
    my $ends = ['1: for some paths, sessions end, because the session key has changed; for example, GET /file'];
    $t->write(one => "first-secret\n", copy => "first-secret\n", two => "second-secret\n");
    my $new = $with->('secretFile: two', 'one');
    is_deeply changes($with->('secretFile: one', 'one'), $new), $ends, 'are found beside the new policy';
    is_deeply changes($with->('secretFile: one', 'absent'), $new), $ends, 'even if another secret is gone';
    is_deeply changes($with->('secretFile: one', 'one'), $with->('secretFile: copy', 'one')), [], 'a renamed file has the same key';
    is_deeply changes($with->('secretFile: one', 'one'), $new, '--no-secrets'), [], 'placeholders are not compared';
    is_deeply changes($with->('secret: second-secret', 'one'), $new, '--no-secrets'), [], 'nor is one with a real secret';
    is_deeply changes((map { $with->("secret: $_-secret", 'absent') } qw(first second)), '--no-secrets'), $ends, 'secrets in the policy are';
    is_deeply changes($with->($_, 'one'), $new), [], "$_ is not compared" for 'secretFile: absent', 'secretEnv: ABSENT_SECRET';
    $t->write('old/two' => "older-secret\n");
    is_deeply changes($new, $new), $ends, 'a file beside the old policy comes first';

    my $set = sub { encode_json({ keys => [map { { kty => 'OKP', crv => 'Ed25519', kid => $_, x => encode_base64url(sha256($_)) } } @_] }) };
    my $jwt = policy('algorithm: jwt, jwksFile: set.json');
    $t->write('set.json' => $set->('a'), 'old/set.json' => $set->(qw(a b)));
    is_deeply changes($jwt, $jwt, '--no-secrets'), ['1: for some paths, the jwt key "b" is gone; for example, GET /file'], 'a JWK set';
    is succeed(qw(bash -c), '"$0" check --against <(cat new.yaml) new.yaml new.yaml', $COMMAND), "new.yaml: ok\n" x 2, 'a pipe, for two policies';

    like check(qw(--against absent.yaml new.yaml)), qr/^error: absent.yaml: cannot be read.*exit 2$/s, 'an unreadable old policy';
    like changes(policy('algorithm: alow'), $jwt)->[0], qr{^error: old/policy.yaml:1: .*old policy old/policy.yaml does not load.*exit 2$}s, 'an invalid one';
    like changes($jwt, policy('algorithm: alow'))->[0], qr/^new.yaml: 1 error\nexit 1$/m, 'an invalid new policy';
};

subtest tenants => sub {
    $t->write('tenants/a.example' => succeed($COMMAND, 'keygen'));
    my @policies = map { policy('algorithm: jwt, keyDirectory: tenants', "path: $_, $ALLOW") . "tenant: \$host\n" } qw(/public/ /public);
    is_deeply changes(@policies, @$_), ['3: some requests no longer need a link; for example, GET /public-example/file'], "as for a known tenant (@$_)" for [], ['--no-secrets'];

    my $own = policy('algorithm: jwt, keyDirectory: tenants, session: { secret: session-secret }');
    my $said = sub { join "\n", @{ changes("${own}tenant: \$host\n", @_, '--no-secrets') } };
    is $said->("${own}tenant: \${HOST}\n"), '', 'another spelling of the tenant changes nothing';
    like $said->("${own}tenant: a.example\n"), qr/tenant is gone or has changed, so a request may now reach other files/, 'another tenant';
    my $shared = $said->($own =~ s/keyDirectory/secretFile/r . "tenant: \$host\n");
    like $shared, qr/$_/, "a shared key: $_" for 'one key now signs for all tenants', 'unknown tenants are no longer denied';
};

subtest bounds => sub {
    my @rules = map {"path: /customers/$_/, $ALLOW"} 1 .. 5000;
    is_deeply changes(policy($LINK, @rules), policy($LINK, reverse @rules)), [], '5,000 rules in reverse';
    my $said = changes(policy($LINK, @rules), policy($LINK, map {s{/,}{x/,}r} @rules));
    is scalar @$said, 51, 'the output is limited';
    is $said->[-1], 'only 50 changes are shown; left out: 4951, of which 4950 let more requests pass', 'and says what is left out';

    my @shadowed = map {"path: /customers/$_/, $LINK"} 1 .. 5000;
    is_deeply [grep { !/never used|^only the first/ } @{ changes(policy($DENY, "path: /c, $LINK", @rules), policy($DENY, "path: /c, $LINK", @shadowed)) }],
        [], '5,000 changed rules that no path reaches';

    my @patterns = map {"pathFilter: ['*/c$_/*.ts'], $ALLOW"} 1 .. 1000;
    is_deeply changes(policy($LINK, @patterns), policy($LINK, @patterns[0 .. 998])),
        ['1: some requests that were open now need a link; for example, GET /c1000/file.ts'], 'one of 1,000 overlapping patterns';

    # These two rules match the same paths, but their automaton has millions of states.
    my ($old, $new) = map { policy($LINK, "pathFilter: ['${_}a" . '?' x 24 . "'], $ALLOW") } '*', '**';
    like changes($old, $new)->[-1], qr/the comparison is incomplete .*: the patterns are too complex/, 'too much work is a warning';
    my $folder = '/' . 'A' x 22 . '/b/';
    like changes(map { policy('algorithm: cdn77, type: PATH, secret: right-secret', "path: '$folder', $_") } $DENY, $ALLOW)->[-1],
        qr/the comparison is incomplete .* looks like a token/, 'and so is an example that is not true';
};
chdir '/';
done_testing;
