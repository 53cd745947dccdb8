#!/usr/bin/env perl

# An expiry in the year 9999, which applications write for "never", and what becomes of it further on.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5_hex);
use Digest::SHA qw(hmac_sha256);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $secret = 'a-secret-of-thirty-two-bytes-or-more';
my $t = SignedUrls::Nginx->new->serve(map { ("/$_/a", "/$_/a.ts") } qw(plain cookie path playlist limited once fenced joined cookie-after address-after secret-between query-last query-fenced secret-last));
$t->write('revoked.txt' => '', (map { ("html/$_/a.m3u8" => "#EXTM3U\n#EXTINF:1,\na.ts\n") } qw(cookie path playlist)), 'policy.yaml' => <<"END");
revocations: revoked.txt
default: { algorithm: jwt, secret: $secret }
exceptions:
  - { path: /cookie/, algorithm: jwt, secret: $secret, session: { secret: session-secret } }
  - { path: /path/, algorithm: jwt, secret: $secret, session: { secret: session-secret, carrier: path } }
  - { path: /playlist/, algorithm: jwt, secret: $secret, session: { secret: session-secret, carrier: playlist } }
  - { path: /limited/, algorithm: jwt, secret: $secret, maxTtl: 86400 }
  - { path: /once/, algorithm: jwt, secret: $secret, maxClients: 1 }
  - { path: /fenced/, algorithm: secure-link, template: \$uri|\$secure_link_expires|\$secret, secret: $secret }
  - { path: /joined/, algorithm: secure-link, template: \$uri\$secure_link_expires|\$secret, secret: $secret }
  - { path: /cookie-after/, algorithm: secure-link, template: \$secret\$request_uri\$cookie_uid, secret: $secret }
  - { path: /address-after/, algorithm: secure-link, template: \$secret\$uri?\$args\$remote_addr, secret: $secret }
  - { path: /secret-between/, algorithm: secure-link, template: \$request_uri\$secret\$cookie_uid, secret: $secret }
  - { path: /query-last/, algorithm: secure-link, template: \$secret\$request_uri, secret: $secret }
  - { path: /query-fenced/, algorithm: secure-link, template: \$request_uri|\$cookie_uid\$secret, secret: $secret }
  - { path: /secret-last/, algorithm: secure-link, template: \$request_uri\$secret, secret: $secret }
END
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; set_real_ip_from 127.0.0.1; }');
my @config = ('--config', $t->dir . '/policy.yaml');
my $distant = 253_402_300_799;

sub jwt {
    my ($path, $exp) = @_;
    my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded(sprintf '{"exp":%s,"path":"%s"}', $exp // $distant, $path);
    return "$path?token=$signed." . unpadded(hmac_sha256($signed, $secret));
}

is $t->verdict_is(jwt('/plain/a'), 'valid', 'the last second of the year 9999')->{'x-expires'}, $distant, 'is the expiry';
$t->verdict_is(jwt('/plain/a', "$distant.9999"), 'valid',     'with a fraction');
$t->verdict_is(jwt('/plain/a', time . '000'),    'malformed', 'now, in milliseconds');
$t->verdict_is(jwt('/plain/a', time . '000000'), 'malformed', 'or in microseconds');
$t->verdict_is(jwt('/limited/a'),                'too_long',  'maxTtl');

$t->verdict_is([jwt('/once/a'), headers => ["X-Real-IP: 192.0.2.$_->[0]"]], $_->[1], "maxClients: $_->[1]") for [1, 'valid'], [2, 'too_many_clients'], [1, 'valid'];

my $started = $t->request(jwt('/cookie/a.m3u8'));
like $started->{'set-cookie'}, qr/Max-Age=86400;/, 'a cookie ends with maxLifetime';
my %segments = (
    cookie   => ['/cookie/a.ts', cookie => cookie_of($started)],
    path     => [$t->request(jwt('/path/a.m3u8'))->{location} =~ s{^http://[^/]+}{}r =~ s/m3u8/ts/r],
    playlist => ['/playlist/' . ($t->body(jwt('/playlist/a.m3u8')) =~ /^(a\.ts.*)/m)[0]],
);
for my $carrier (sort keys %segments) {
    $t->verdict_is($segments{$carrier}, 'valid', "$carrier: the grant");
    my ($until) = succeed($COMMAND, 'revoke', @config, jwt("/$carrier/a.m3u8")) =~ /link \w+ (\d+)$/;
    cmp_ok $until, '>=', $distant, "$carrier: a revocation lasts as long as the link";
}
wait_for('the revocations', sub { $t->request($segments{playlist}[0])->{code} == 403 });
$t->verdict_is($segments{$_}, 'revoked', "$_: revoked") for sort keys %segments;

like succeed($COMMAND, 'verify', @config, jwt('/plain/a')),               qr/^expires +9999-12-31 23:59:59 UTC \($distant\), in \d+ years/m, 'verify gives the date';
like succeed($COMMAND, 'verify', @config, jwt('/plain/a', $distant + 1)), qr/^expires +after the year 9999 /m,                                'or says that there is none';

$t->verdict_is("/fenced/a?expires=$distant&md5=" . md5_hex("/fenced/a|$distant|$secret"), 'valid',     'a template with separators');
$t->verdict_is("/joined/a?expires=$distant&md5=" . md5_hex("/joined/a$distant|$secret"),  'malformed', 'a template in which digits could move');

# The expiry is the last parameter of the signed query, so it is next to whatever follows the query.
my ($past, $future) = (time - 600, time + 600);
my $md5 = md5_hex("$secret/cookie-after/a?expires=${past}4217");
$t->verdict_is(["/cookie-after/a?expires=$past&md5=$md5",     cookie => 'uid=4217'], 'expired',   'a cookie after the query');
$t->verdict_is(["/cookie-after/a?expires=${past}4&md5=$md5",  cookie => 'uid=217'],  'malformed', 'cannot give the expiry a digit');
$t->verdict_is(["/cookie-after/a?expires=${past}42&md5=$md5", cookie => 'uid=17'],   'malformed', 'or two');
$md5 = md5_hex("$secret/address-after/a?expires=${past}192.0.2.7");
$t->verdict_is(["/address-after/a?expires=$past&md5=$md5",    headers => ['X-Real-IP: 192.0.2.7']], 'expired',   'an address after the query');
$t->verdict_is(["/address-after/a?expires=${past}1&md5=$md5", headers => ['X-Real-IP: 92.0.2.7']],  'malformed', 'cannot give the expiry a digit');
for (
    ['cookie-after',   $future,     "$secret%s7",  'valid'],
    ['secret-between', $distant,    "%s${secret}7", 'malformed'],
    ['query-last',     $distant,    "$secret%s",   'valid'],
    ['query-last',     "0$distant", "$secret%s",   'malformed'],
    ['query-fenced',   $distant,    "%s|7$secret", 'valid'],
    ['secret-last',    $distant,    "%s$secret",   'valid'],
) {
    my ($rule, $expiry, $template, $status) = @$_;
    my $url = "/$rule/a?expires=$expiry";
    $t->verdict_is(["$url&md5=" . md5_hex(sprintf $template, $url), cookie => 'uid=7'], $status, "$rule: an expiry of " . length($expiry) . ' digits');
}
for my $options ('issued: $arg_t, ttl: $arg_ttl', 'expires: $arg_e, requireExpiry: false') {
    my $check = sub {
        $t->write('check.yaml' => "default: { algorithm: custom, hash: hmac-sha256, template: $_[0], signature: \$arg_s, $options, secret: $secret }");
        return join '', @{ run($COMMAND, 'check', $t->dir . '/check.yaml') }{qw(out err)};
    };
    like $check->('$request_uri$remote_addr'),    qr/a client can move digits/, "a warning for a variable after the query, with $options";
    unlike $check->('$request_uri|$remote_addr'), qr/a client can move digits/, 'and none with a separator';
}

for my $path (qw(/plain/a /fenced/a)) {
    is $t->request(succeed($COMMAND, 'sign', @config, '--expires', $distant, $path) =~ s/\n//r)->{'x-expires'}, $distant, "sign $path";
}
like run($COMMAND, 'sign', @config, '--expires', $distant, '/joined/a')->{err}, qr/Unix seconds of ten digits/, 'sign says where it cannot';

$t->stop;
done_testing;
