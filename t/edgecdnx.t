#!/usr/bin/env perl

# EdgeCDN-X: links to an object and to a prefix, and the vendor's session cookie.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256_hex);
use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $policy = <<'END';
default: &edge { algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }, { name: k2, secret: second-secret }] }
exceptions:
  - { <<: *edge, path: /vendor, denyCode: 401 }
  - { <<: *edge, path: /bound, bindClientIp: true }
  - { <<: *edge, path: /capped, session: { maxLifetime: 5000 } }
  - { <<: *edge, path: /styled, session: { ttl: 60, cookie: { name: pass, domain: example.com, sameSite: strict, partitioned: true } } }
END
my $http = <<'END';
signed_urls_config policy.yaml;
set_real_ip_from 127.0.0.1;
server { listen 127.0.0.1:%%PORT%%; location /proxy { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }
server { listen 127.0.0.1:%%PORT_public%%; signed_urls_base_url https://cdn.example.com; }
server { listen 127.0.0.1:%%PORT_forwarded%%; signed_urls_base_url $http_x_forwarded_proto://$host; }
END
my ($t, $twin) = map {
    SignedUrls::Nginx->new->write('policy.yaml' => $policy)->serve(map {"/$_/seg.ts"} qw(v/a v/ab v/b bound capped styled))->start($http)
} 1, 2;
my $base = $t->base;

sub link_to { return edgecdnx(base => $base, path => @_) }
sub fields  { return decode_json(grant_of(cookie_of($_[0]))) }

$t->basics('one object' => '/v/a/file', sub { edgecdnx(base => $base, @_) });
$t->basics('a prefix'   => '/v/a/file', sub { edgecdnx(base => $base, prefix => "$base/v/", @_) });

my $object = link_to('/v/a/seg.ts');
is $t->request($object)->{'set-cookie'}, undef, 'one object: no cookie';
is $t->body(link_to('/proxy', query => 'b=%2f&a')), '/proxy?b=%2f&a', 'user parameters reach the origin';
$t->verdict_is(link_to('/v/a/seg.ts', query => 'a=1') =~ s/a=1/a=2/r, 'bad_signature', 'and are signed');
$t->verdict_is("$object&x=1", 'malformed', 'a parameter after the token');
$t->verdict_is($object =~ s/&EX-KeyName/&x=1&EX-KeyName/r, 'malformed', 'a parameter inside it');
$t->verdict_is($object =~ s/(EX-Expires=\d+)&(EX-KeyName=k1)/$2&$1/r, 'malformed', 'another order');
$t->verdict_is(link_to('/v/a/seg.ts', key => 'k3'), 'unknown_key', 'an unknown key');
$t->verdict_is(link_to('/v/a/seg.ts', key => 'k2'), 'bad_signature', 'only the named key is tried');
is $t->request(link_to('/v/a/seg.ts', key => 'k2', secret => 'second-secret'))->{'x-key'}, 'k2', 'the key is shown';
$t->verdict_is([$object, host => 'other.example'], 'bad_signature', 'another host');
is $t->request('/vendor/x')->{code}, 401, "denyCode gives the vendor's status";

my $before  = time;
my $entry   = $t->verdict_is(link_to('/v/a/seg.ts', prefix => "$base/v/a/se", expires => time + 30), 'valid', 'a prefix link');
my $expires = fields($entry)->{expires};
ok $before + 3599 <= $expires && $expires <= time + 3600, 'its cookie lasts an hour, whatever the link does';
is $entry->{'set-cookie'}, session_cookie(prefix => "$base/v/a/se", expires => $expires) . '; Path=/v/a/; Max-Age=3600; HttpOnly; SameSite=Lax',
    "and has the vendor's bytes";
$t->verdict_is(link_to('/v/b/seg.ts', prefix => "$base/v/a/"), 'out_of_scope', 'a link outside its own prefix');
$t->verdict_is(link_to('/v/a/seg.ts', prefix => "$base/v/a/", query => 'a=1'), 'malformed', 'a prefix link with user parameters');

my ($padded) = grep { base64url($_) =~ /=/ } "$base/v/a/", "$base/v/a";
for my $signed ('=', '%3D') {
    for my $sent ('=', '%3D') {
        my ($message, $query) = map { 'EX-UrlPrefix=' . (base64url($padded) =~ s/=/$_/gr) . '&EX-Expires=9999999999&EX-KeyName=k1' } $signed, $sent;
        $t->verdict_is("/v/a/seg.ts?$query&EX-Sign=" . hmac_sha256_hex("$base/v/a/seg.ts?$message", 'right-secret'),
            'valid', "padding signed as $signed, sent as $sent");
    }
}

sub cookie_is {
    my ($target, $cookie, $status, $name, @options) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return $t->verdict_is([$target, cookie => session_cookie(prefix => "$base/v/a/", expires => time + 3000, @$cookie), @options], $status, $name);
}

is cookie_is('/v/a/seg.ts', [], 'valid', "a cookie made by other code")->{'set-cookie'}, undef, 'is not renewed early';
cookie_is('/v/ab/seg.ts', [],                          'out_of_scope',  'a sibling');
cookie_is('/v/ab/seg.ts', [prefix => "$base/v/a"],     'valid',         'a prefix need not end at a slash');
cookie_is("/v/a/$_/b/seg.ts", [],                      'malformed',     "$_ does not climb out") for '..', '%2e%2E', 'x%2F..%2F..';
cookie_is('/v/a/seg.ts', [expires => time - 5],        'expired',       'an old cookie');
cookie_is('/v/a/seg.ts', [secret => 'wrong'],          'bad_signature', 'a forged cookie');
cookie_is('/v/a/seg.ts', [key => 'k3'],                'unknown_key',   'a cookie with an unknown key');
cookie_is('/v/a/seg.ts', [service => 'other.example'], 'out_of_scope',  'a cookie for another service');
cookie_is('/v/a/seg.ts', [prefix => 'http://other.example/v/a/', service => $base =~ s{.*/}{}r], 'out_of_scope', 'a prefix on another host');
cookie_is('/v/a/seg.ts', [prefix => 'http://a.example', service => 'a.example.org'], 'out_of_scope', 'a prefix does not reach into a longer host', host => 'a.example.org');
cookie_is('/v/a/seg.ts', [more => ',"limit":1'],       'malformed',     'a field that could be a limit');
cookie_is(link_to('/v/a/seg.ts', expires => time - 9), [], 'valid', 'an expired link beside a good cookie');
is cookie_is(link_to('/proxy', expires => time - 9), [prefix => "$base/"], 'valid', 'the same, proxied')->{body}, '/proxy', 'loses its token';

my $renewed = cookie_is('/v/a/seg.ts', [expires => time + 1100], 'valid', 'a cookie in its last 20 minutes');
cmp_ok fields($renewed)->{expires}, '>=', $before + 3599, 'is renewed';
is cookie_of($renewed), session_cookie(prefix => "$base/v/a/", expires => fields($renewed)->{expires}), 'with nothing else changed';

my $good  = session_cookie(prefix => "$base/v/a/");
my $stale = session_cookie(prefix => "$base/v/a/", expires => time - 9);
$t->verdict_is(['/v/a/seg.ts', cookie => $_->[0]], $_->[1], $_->[2]) for (
    ["a=b; x$good;$good;c=\"d\"; e",       'valid',   'among other cookies'],
    [join('; ', ($stale) x 7, $good),      'valid',   'seven stale cookies ahead of a good one'],
    [join('; ', ($stale) x 8, $good),      'expired', 'but not eight'],
    [$good =~ s/=(.*)/="$1"/r,             'valid',   'in quotes'],
    [$good =~ s/=(.*)/'=' . escape($1)/er, 'valid',   'percent-encoded'],
    [ucfirst $good,                        'missing', 'the name is case-sensitive'],
);
$t->verdict_is(['/v/a/seg.ts', headers => [map {"Cookie: $_"} 'a=b', $stale, $good]], 'valid', 'over several headers');

my $first = fields($t->request(link_to('/capped/seg.ts', prefix => "$base/capped/")));
is $first->{expires} - $first->{issued}, 3600, 'maxLifetime: the cookie says when it was first issued';
my %capped = map { $_ => [prefix => "$base/capped/", expires => time + 100, more => ',"issued":' . ($before - $_)] } 4000, 4950, 5100;
is fields(cookie_is('/capped/seg.ts', $capped{4000}, 'valid', 'near its end'))->{expires}, $before + 1000, 'renewal stops there';
is cookie_is('/capped/seg.ts', $capped{4950}, 'valid', 'at its end')->{'set-cookie'}, undef, 'there is no more';
cookie_is('/capped/seg.ts', $capped{5100}, 'expired', 'past it');

like $t->request(link_to('/styled/seg.ts', prefix => "$base/styled/"))->{'set-cookie'},
    qr{^pass=[^;]+; Path=/styled/; Domain=example.com; Max-Age=60; HttpOnly; Secure; SameSite=Strict; Partitioned$}, 'the cookie options';
for my $name ('a;Domain=evil.example', 'a%3BDomain=evil.example', 'a%0D%0AX-Evil:%201', "a\xff") {
    for my $prefix ($name, $name =~ s/%(..)/chr hex $1/ger) {
        my $response = $t->request(link_to("/proxy/$name/x", prefix => "$base/proxy/$prefix/"));
        like "$response->{code} $response->{'set-cookie'}" . ($response->{'x-evil'} // ''),
            qr{^200 [\w=.-]+; Path=/proxy/[\w%=.:/-]*; Max-Age=3600; HttpOnly; SameSite=Lax$}, 'nothing is added by ' . escape($prefix);
    }
}

my $bound = link_to('/bound/seg.ts', prefix => "$base/bound/", ip => '192.0.2.1');
my $given = $t->verdict_is([$bound, from => '192.0.2.1'], 'valid', 'bindClientIp');
is cookie_of($given), session_cookie(prefix => "$base/bound/", expires => fields($given)->{expires}, more => ',"ip":"192.0.2.1"'), 'the cookie holds the address';
$t->verdict_is([$bound, from => '192.0.2.2'], 'wrong_client', 'the link from another address');
$t->verdict_is(['/bound/seg.ts', cookie => cookie_of($given), from => '192.0.2.1'], 'valid',        'the cookie from its address');
$t->verdict_is(['/bound/seg.ts', cookie => cookie_of($given), from => '192.0.2.2'], 'wrong_client', 'the cookie from another');
$t->verdict_is(link_to('/bound/seg.ts'), 'malformed', 'a link with no address');
cookie_is('/bound/seg.ts', [prefix => "$base/"], 'wrong_client', 'a cookie with no address');

my $public = edgecdnx(base => 'https://cdn.example.com', path => '/v/a/seg.ts', prefix => 'https://cdn.example.com/v/a/');
my $issued = $t->verdict_is([$public, port => 'public'], 'valid', 'signed_urls_base_url');
like $issued->{'set-cookie'}, qr/; HttpOnly; Secure; SameSite=None$/, 'over https the cookie may cross sites';
$t->verdict_is([$public, host => 'cdn.example.com', headers => ['X-Forwarded-Proto: https']], 'bad_signature', 'no header is trusted by default');
$t->verdict_is([$public, port => 'forwarded', host => 'cdn.example.com', headers => ['X-Forwarded-Proto: https']], 'valid', 'unless the directive names it');
$t->verdict_is([$public =~ s{^/v}{}r, port => 'forwarded', host => 'v', headers => ['X-Forwarded-Proto: https://cdn.example.com/']],
    'malformed', 'which cannot take in part of the path');

$twin->verdict_is(['/v/a/seg.ts', port => 'public', cookie => cookie_of($issued)], 'valid', 'a second nginx takes the cookie');
$t->write('policy.yaml' => $policy =~ s/\] }$/], session: { ttl: 100 } }/mr)->reload;
my $short  = cookie_of($t->request($public, port => 'public'));
my $longer = $twin->request('/v/a/seg.ts', port => 'public', cookie => $short);
cmp_ok fields($longer)->{expires}, '>=', $before + 3599, 'and renews one that is near its end';
$t->verdict_is(['/v/a/seg.ts', port => 'public', cookie => cookie_of($longer)], 'valid', 'which the first takes back');

$_->stop for $t, $twin;
done_testing;
