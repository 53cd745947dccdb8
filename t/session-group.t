#!/usr/bin/env perl

# Rules with the same session group accept each other's grants, and each still applies its own limits.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256 sha256_hex);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

# The id of the rule for /v/, computed as docs/formats.md describes.
my $rule_id = unpack 'H12', sha256(pack 'Q> Q>/a* Q> Q>', 1, '/v/', 0, 0);
my $link    = cloudflare(path => '/v/a/main.m3u8');

# Returns a rule. Its options are added to those of the protection and of its session.
sub rule {
    my ($path, $session, @options) = @_;
    $session = "secret: session-secret, $session" if $session !~ /secret/;
    return '{ ' . join(', ', "path: $path", 'algorithm: cloudflare', 'secret: right-secret', "session: { $session }", @options) . ' }';
}

sub policy { return join "\n  - ", "default: { algorithm: deny }\nexceptions:", @_ }

my $t = SignedUrls::Nginx->new->write('policy.yaml' => policy(rule('/v/', '')), 'revoked.txt' => '',
    'html/v/a/main.m3u8'    => "#EXTM3U\n1.ts\nhd/1.ts\n#EXT-X-STREAM-INF:BANDWIDTH=1\nhd/list.m3u8\n",
    'html/v/a/hd/list.m3u8' => "#EXTM3U\n../1.ts\n")->serve(qw(/v/a/1.ts /v/a/hd/1.ts));
$t->start('server { listen 127.0.0.1:%%PORT%%; set_real_ip_from 127.0.0.1; signed_urls_config policy.yaml; }');

sub load {
    my (@rules) = @_;
    $t->write('policy.yaml' => policy(@rules))->reload or die "the policy did not load\n";
    return;
}

# Follows the link as a player does. Returns a function that makes the request for a file in /v/a/.
sub start_session {
    my ($carrier) = @_;
    my $response = $t->request($link);
    return sub {
        my ($file, @options) = @_;
        return ["/v/a/$file", cookie => cookie_of($response), @options] if $carrier eq 'cookie';
        return [$response->{location} =~ s/main\.m3u8/$file/r, @options] if $carrier eq 'path';
        return ['/v/a/' . ($response->{body} =~ /^(\Q$file\E.*)/m)[0], @options];
    };
}

sub verify {
    my ($request, @flags) = @_;
    my ($target, %options) = @$request;
    push @flags, '--cookie', $options{cookie} if $options{cookie};
    return run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', @flags, $t->base . $target)->{out};
}

for my $carrier (qw(cookie path playlist)) {
    my ($alone, $by_id, $named) = map {"carrier: $carrier$_"} '', ", group: \U$rule_id", ', group: match';
    load(rule('/v/', $alone));
    my $request = start_session($carrier);
    like verify([$link]), qr/^session group $rule_id$/m, "$carrier: verify shows the rule's id";

    load(rule('/v/a/hd/', $alone), rule('/v/', $alone));
    is $t->body(@{ $request->('hd/1.ts') }), 'status 403', "$carrier: a split without a group cuts the viewer off";

    load(rule('/v/a/hd/', $by_id, 'methods: [GET]'), rule('/v/', $alone));
    $t->verdict_is($request->($_), 'valid', "$carrier: with the old id as the group, $_ plays on") for qw(1.ts hd/1.ts);
    $t->verdict_is($request->('hd/1.ts', method => 'POST'), 'wrong_method', "$carrier: the new rule applies its methods");

    load(rule('/v/a/hd/', "$by_id, secret: other-secret"), rule('/v/', $alone));
    $t->verdict_is($request->('hd/1.ts'), 'bad_signature', "$carrier: a rule with another key refuses the grant");

    load(rule('/v/a/hd/', $by_id, 'bindClientIp: true') =~ s/cloudflare/cdn77, type: QUERY/r, rule('/v/', $alone));
    $t->verdict_is($request->('hd/1.ts'), 'wrong_client', "$carrier: a rule that binds addresses refuses a grant without one");

    load(rule('/v/a/hd/', "$alone, group: other"), rule('/v/', $named));
    is $t->body(@{ start_session($carrier)->('hd/1.ts') }), 'status 403', "$carrier: another group refuses the grant";
    like verify(start_session($carrier)->('hd/1.ts')), qr{the grant was issued under rule /v/ }, "$carrier: verify names the rule that issued it" if $carrier ne 'playlist';

    load(rule('/v/a/hd/', $named, 'maxClients: 1'), rule('/v/', $named));
    like verify(['/v/a/hd/1.ts']), qr/^session group match$/m, "$carrier: verify shows the group's name";
    my ($first, $second) = map { start_session($carrier) } 1, 2;
    my ($link_id) = verify([$link]) =~ /^link +(\w+)$/m;
    like verify($first->('hd/1.ts')), qr/^link +$link_id$/m, "$carrier: the grants of the whole group name their link";
    $t->verdict_is($first->('hd/1.ts', from => '192.0.2.1'),  'valid',            "$carrier: a named group shares grants");
    $t->verdict_is($second->('hd/1.ts', from => '192.0.2.2'), 'too_many_clients', "$carrier: the rule applies its maxClients");
    $t->verdict_is($second->('1.ts', from => '192.0.2.2'),    'valid',            "$carrier: the other rule has none");

    $t->write('revoked.txt' => "link $link_id\n", 'policy.yaml' => "revocations: revoked.txt\n" . slurp($t->dir . '/policy.yaml'))->reload;
    $t->verdict_is($first->('hd/1.ts', from => '192.0.2.1'), 'revoked', "$carrier: revoking the link stops the grant under the other rule");
}

# docs/leaks.md relies on this to withdraw a stolen key.
for my $carrier (qw(cookie path playlist)) {
    my $rule = rule('/v/', "carrier: $carrier");
    load($rule);
    my $segment = start_session($carrier)->('1.ts');
    load($rule =~ s/right-secret/new-link-secret/r);
    $t->verdict_is($segment, 'valid', "$carrier: a grant outlives its link's key");
    load($rule =~ s/session-secret/new-session-secret/r);
    $t->verdict_is($segment, 'bad_signature', "$carrier: and ends with the session's key");
}

load(map { rule($_, 'carrier: playlist, group: match') } qw(/v/a/hd/ /v/));
my ($listed) = $t->body(@{ start_session('playlist')->('hd/list.m3u8') }) =~ m{^\.\./(.*)}m;
$t->verdict_is("/v/a/$listed", 'valid', 'the playlists of a group list files under each other\'s rules');

load(rule('/v/a/hd/', 'group: match'), rule('/v/', 'carrier: playlist, group: match'));
like $t->body($link), qr{^1\.ts\?su-grant=.*\nhd/1\.ts$}m, 'a file whose rule has another carrier gets no grant';

load(rule('/v/a/hd/', 'carrier: path, group: match, ttl: 100'), rule('/v/', 'carrier: path, group: match'));
my $request = start_session('path');
like verify($request->('hd/1.ts'), '--now', time + 200), qr/^status +expired/m, 'a rule applies its ttl to a path grant';
like verify($request->('1.ts'),    '--now', time + 200), qr/^status +valid/m,   'and the other rule its own';

load(rule('/v/a/hd/', 'group: match, maxLifetime: 100'), rule('/v/', 'group: match'));
$request = start_session('cookie');
like verify($request->('hd/1.ts'), '--now', time + 200), qr/^status +expired/m, 'a rule applies its maxLifetime to a cookie';
is decode_json(grant_of($request->('1.ts')->[2]))->{rule}, substr(sha256_hex('group match'), 0, 12), 'the id of a named group';
$t->stop;

$t->write('policy.yaml' => "revocations: revoked.txt\n" . policy(rule('/v/a/hd/', 'group: match, maxLifetime: 500000'), rule('/v/', 'group: match')));
my $expires = time + 600;
like succeed($COMMAND, 'revoke', '--config', $t->dir . '/policy.yaml', $t->base . cloudflare(path => '/v/a/b.m3u8', expires => $expires)),
    qr/ @{[ $expires + 500_000 ]}$/, 'a revocation lasts for as long as any rule of the group renews the session';

my ($old, $new) = map {"{ name: $_, secret: $_-session-secret }"} qw(old new);
my $in_group = qr/^warning: .*exceptions\[1\]: this rule is in a session group with the rule on line 3 \(exceptions\[0\]\), but/;
for (
    ['group: g',                     'group: g',                       qr/\A\z/],
    ["group: g, keys: [$old, $new]", "group: g, keys: [$new, $old]",   qr/\A\z/],
    ['group: g',                     'group: h, secret: other-secret', qr/\A\z/],
    ['group: g',                     'group: g, secret: other-secret', qr/$in_group one of them lacks the session key/],
    ["group: g, keys: [$new, $old]", "group: g, keys: [$old]",         qr/$in_group one of them lacks the session key/],
    ["group: $rule_id",              'carrier: playlist',              qr/$in_group has another carrier/],
    ['group: g',                     'group: g, cookie: { name: x }',  qr/$in_group has another cookie name/],
    ['group: g',                     'group: g, ttl: 60',              qr/$in_group has another ttl/],
    ['group: 21156f8b0e1',           '',                               qr/^warning: .*group: is taken as a name/],
    ['group: a b',                   '',                               qr/^error: .*group: may hold only letters/],
) {
    my ($first, $second, $message) = @$_;
    $t->write('policy.yaml' => policy(rule('/v/a/hd/', $first), rule('/v/', $second)));
    like run($COMMAND, 'check', $t->dir . '/policy.yaml')->{err}, $message, "check: $first | $second";
}
done_testing;
