#!/usr/bin/env perl

# "expired" and "not_yet_valid" mean that time is the only thing wrong.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha1 sha256);
use Test::More;

use SignedUrls::Grant;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('revoked.txt' => "viewer mallory\n", 'policy.yaml' => <<"END")->start(<<"END");
revocations: revoked.txt
default: &jwt { algorithm: jwt, secret: $JWT_SECRET, from: [query, cookie], viewer: sub, methods: [GET] }
exceptions:
  - { <<: *jwt, path: /tenant/, claims: { tenant: blue } }
  - { <<: *jwt, path: /short/, maxTtl: 1000 }
  - { <<: *jwt, path: /one/, maxClients: 1 }
  - { <<: *jwt, path: /either/, fallback: { algorithm: allow } }
  - { <<: *jwt, path: /upload/, fallback: { <<: *jwt, methods: [PUT] } }
  - { <<: *jwt, path: /stream/, session: { secret: session-secret, parents: 1 } }
  - { <<: *jwt, path: /listed/, session: { secret: session-secret, carrier: playlist } }
  - { path: /akamai/, algorithm: akamai, secret: aabbccdd }
  - { path: /bunny/, algorithm: bunny, secret: right-secret, viewer: user, responseHeaders: true }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /google/, algorithm: google-cdn, keys: [{ name: k1, secret: c2VjcmV0LXNlY3JldC0xNg== }] }
END
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
    signed_urls_country \$http_x_country;
    $SHOW
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

my ($past, $future) = (time - 600, time + 3000);
my @old = (exp => $past);

sub token { return $_[0] =~ s/.*\?//r }

# Parameters must be given in the order of their names.
sub bunny {
    my ($params) = @_;
    return "/bunny/a?$params&expires=$past&token=" . unpadded(sha256("right-secret/bunny/a$past$params"));
}

for ([expired => @old], [not_yet_valid => nbf => $future - 500]) {
    my ($status, @time) = @$_;
    $t->verdict_is(jwt('/tenant/a', @time, tenant => 'blue'), $status,        "$status, with nothing else wrong");
    $t->verdict_is(jwt('/tenant/a', @time, tenant => 'red'),  'out_of_scope', "$status, and another tenant's");
    $t->verdict_is(jwt('/a/b', @time, path => '/c/*'),        'out_of_scope', "$status, and for another file");
    $t->verdict_is(jwt('/a', @time, aud => 'shop'),           'out_of_scope', "$status, and for another audience");
    $t->verdict_is(jwt('/a', @time, sub => 'mallory'),        'revoked',      "$status, and a revoked viewer's");
    $t->verdict_is([jwt('/a', @time), method => 'DELETE'],    'wrong_method', "$status, and with another method");
    $t->verdict_is(jwt('/short/a', @time),                    $status,        "$status, and within maxTtl");
    $t->verdict_is(jwt('/either/a', @time, sub => 'mallory'), 'open',         "$status and revoked, before a fallback");
    $t->verdict_is([jwt('/upload/a', @time), method => 'PUT'], $status,       "$status, under the fallback that takes its method");
}
$t->verdict_is(jwt('/short/a', nbf => $future - 1500), 'too_long',      'not yet valid, and longer than maxTtl');
$t->verdict_is(jwt('/a', @old, nbf => $past + 100),    'not_yet_valid', 'a token that never was valid has not expired');

my %akamai = (path => '/akamai/a', expires => $past);
$t->verdict_is(akamai(%akamai, acl => '/akamai/b*'),       'out_of_scope', "akamai: another file's");
$t->verdict_is(akamai(%akamai, before => 'ip=192.0.2.1~'), 'wrong_client', "akamai: another client's");
$t->verdict_is(akamai(%akamai, before => 'ip=nonsense~'),  'malformed',    'akamai: a malformed address');
$t->verdict_is([bunny('token_countries=GB'), headers => ["X-Country: $_->[0]"]], $_->[1], "bunny: from $_->[0]") for [GB => 'expired'], [US => 'wrong_client'];
$t->verdict_is(bunny('user=mallory'), 'revoked',   'bunny: a revoked viewer in a parameter');
$t->verdict_is(bunny('user=a&user=b'), 'malformed', 'bunny: two viewers');
my $named = $t->verdict_is(bunny('response-content-language=de&user=ann'), 'expired', 'bunny: a link that sets a header');
is $named->{'x-viewer'},         'ann', 'names its viewer';
is $named->{'content-language'}, undef, 'and sets no header';

for (['/edge/a/', 'expired'], ['/edge/b/', 'out_of_scope']) {
    $t->verdict_is(['/edge/a/1.ts', cookie => session_cookie(prefix => $t->base . $_->[0], expires => $past)], $_->[1], "an old cookie for $_->[0]");
}
$t->verdict_is(['/edge/a/1.ts', cookie => session_cookie(prefix => 'http://other.example/edge/', expires => $past)], 'out_of_scope', 'and for another host');

my %grant = (secret => 'session-secret', rule => '/listed/', host => '127.0.0.1:' . $t->port, expires => $past, link => 'x' x 12, for => ['/listed/1.ts']);
$t->verdict_is('/listed/1.ts?su-grant=' . url_grant(%grant, @$_[1 .. $#$_]), $_->[0], "an old playlist grant is $_->[0]")
    for ['expired'], [wrong_client => network => '192.0.2.0/24'], [revoked => viewer => 'mallory'];

my $google = sub {
    my $fields = join $_[0], 'URLPrefix=' . base64url($t->base . '/google/'), "Expires=$_[1]", 'KeyName=k1';
    return "$fields$_[0]Signature=" . base64url(hmac_sha1($fields, 'secret-secret-16'));
};
$t->verdict_is(['/google/a?' . $google->('&', $past), cookie => 'Cloud-CDN-Cookie=' . $google->(':', $future)], 'valid', 'google-cdn: an old link beside a good cookie');
$t->verdict_is([jwt('/a', @old), cookie => token(jwt('/a'))], 'valid', 'jwt: an old link beside a good cookie');

is $t->verdict_is(jwt('/stream/a/b/main.m3u8', @old), 'expired', 'an old link to a playlist')->{'set-cookie'}, undef, 'starts no session';
my $wide = token(jwt('/stream/x', @old));
like $t->request(jwt('/stream/a/b/main.m3u8'), cookie => $wide)->{'set-cookie'}, qr{Path=/stream/a/b/;}, 'an old token for more does not widen a session';

my $once = jwt('/one/a', @old);
$t->verdict_is([$once, from => $_], 'expired', "an old link takes no slot under maxClients, from $_") for qw(192.0.2.1 192.0.2.2);

my $leaked = jwt('/leaked', @old);
run($COMMAND, 'revoke', '--config', $t->dir . '/policy.yaml', $t->base . $leaked);
becomes($t, $leaked, 'revoked', 'a link that is listed up to its own end is not to be renewed');

$t->stop;
done_testing;
