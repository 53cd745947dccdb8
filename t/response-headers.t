#!/usr/bin/env perl

# responseHeaders: signed parameters set headers of the answer, and no others do.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5_hex);
use Digest::SHA qw(hmac_sha1 hmac_sha1_hex hmac_sha256 hmac_sha256_hex);
use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $BASE  = 'https://cdn.example.com';
my $KEYS  = 'keys: [{ name: k1, secret: right-secret }]';
my $BYTES = 'keys: [{ name: k1, secret: ' . base64('right-secret') . ' }]';
my %rules = (
    akamai  => 'akamai, secret: aabbccdd, signQuery: true',
    alibaba => "alibaba, $KEYS, ttl: 0, signatureFormat: '[Q][T][S]'",
    bunny   => "bunny, $KEYS",
    edge    => "edgecdnx, $KEYS",
    fastly  => "fastly, $BYTES, signQuery: true",
    front   => 'cloudfront, keys: [{ name: k1, publicKeyFile: rsa.pem }]',
    google  => "google-cdn, $BYTES",
    images  => "cloudflare-images, $KEYS",
    waf     => "cloudflare-waf, $KEYS, ttl: 600",
    plain   => "cloudflare, $KEYS",
);
my $t = SignedUrls::Nginx->new->key_pair(rsa => 'RSA')->serve(qw(/v/a.html /v/main.m3u8 /off/a.html /sorry.html));
$t->write('policy.yaml' => join "\n", <<"END", map {"  - { path: /$_/, algorithm: $rules{$_}, responseHeaders: true }"} sort keys %rules)->start(<<"END");
default: { algorithm: fastly, $BYTES, signQuery: true, responseHeaders: true, session: { secret: other } }
exceptions:
  - { path: /off/, algorithm: fastly, $BYTES, signQuery: true }
END
proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    signed_urls_base_url $BASE;
    location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
    location /v/ { charset utf-8; expires 1d; gzip on; gzip_min_length 1; gzip_types text/csv; }
    location /login/ { auth_basic members; auth_basic_user_file users; error_page 401 =200 /sorry.html; }
    location = /sorry.html { }
    location /cached/ { proxy_pass http://127.0.0.1:%%PORT_store%%; proxy_cache cache; add_header X-Cache \$upstream_cache_status; }
}
server {
    listen 127.0.0.1:%%PORT_store%%;
    add_header Content-Disposition inline;
    add_header Cache-Control max-age=600;
    add_header Cache-Control public;
    return 200 \$request_uri;
}
END

my $end  = time + 600;
my $NAME = 'response-content-disposition=attachment%3B%20filename%3Da.txt';
my $SET  = 'attachment; filename=a.txt';

sub fastly { my ($url) = @_; return $url . ($url =~ /\?/ ? '&' : '?') . "token=${end}_" . hmac_sha1_hex("$url$end", 'right-secret') }
sub bunny  { return 'token=HS256-' . unpadded(hmac_sha256("/bunny/a$end$_[0]", 'right-secret')) . "&expires=$end" }
sub google { return "$_[1]Signature=" . base64url(hmac_sha1($_[0] . ($_[1] =~ s/.\z//r), 'right-secret')) }

sub cloudfront {
    my ($target, %order) = @_;
    my $order = encode_json({ url => "$BASE$target", expires => $end, keyName => 'k1', keyFile => $t->dir . '/rsa.key', %order });
    return succeed({ input => $order }, "$TARGET/venv/bin/python", "$ROOT/t/clients/sdk.py", 'cloudfront') =~ s/^\Q$BASE\E|\n//gr;
}

sub in_cookies { my ($target, $token) = $_[0] =~ /(.*)&((?:Expires|Policy)=.*)/; return [$target, cookie => join '; ', map {"CloudFront-$_"} split /&/, $token] }
sub headers    { my ($request, @names) = @_; return join ' | ', map { $_ // '-' } @{ $t->request(ref $request ? @$request : $request) }{@names} }

my $prefix = 'URLPrefix=' . base64url("$BASE/google/") . "&Expires=$end&KeyName=k1&";
my $cookie = 'Cloud-CDN-Cookie=' . google('', $prefix =~ tr/&/:/r);
my $whole  = google($BASE, "/google/a?$NAME&Expires=$end&KeyName=k1&");
my $now    = time;
my %signed = (
    'akamai'                   => akamai(path => "/akamai/a?$NAME") =~ s/\?__/&__/r,
    'alibaba'                  => "/alibaba/a?$NAME&auth_key=$end-0-0-" . md5_hex("/alibaba/a?$NAME${end}right-secret"),
    'bunny'                    => "/bunny/a?$NAME&" . bunny("response-content-disposition=$SET"),
    'bunny, in the path'       => '/bcdn_' . bunny("response-content-disposition=$SET") . "&$NAME/bunny/a",
    'cloudflare-images'        => "/images/a/b?$NAME&exp=$end&sig=" . hmac_sha256_hex("/images/a/b?$NAME&exp=$end", 'right-secret'),
    'cloudflare-waf'           => "/waf/a?$NAME&verify=$now-" . escape(base64(hmac_sha256("/waf/a?$NAME$now", 'right-secret'))),
    'cloudfront, canned'       => cloudfront("/front/a?$NAME"),
    'cloudfront, spelt out'    => cloudfront("/front/a?$NAME", ip => '127.0.0.1'),
    'cloudfront, in cookies'   => in_cookies(cloudfront("/front/a?$NAME", ip => '127.0.0.1')),
    'edgecdnx'                 => edgecdnx(base => $BASE, path => '/edge/a', query => $NAME),
    'fastly'                   => fastly("/fastly/a?$NAME"),
    'google-cdn'               => $whole,
    'google-cdn, and a cookie' => [$whole, cookie => $cookie],
);
like headers($signed{$_}, qw(code content-disposition body x-uri)), qr/^200 \| \Q$SET\E \| [^?]+\z/, "$_: set, and removed" for sort keys %signed;

my %unsigned = (
    'akamai, an ACL'            => akamai(path => '/akamai/a', acl => '/akamai/*') . "&$NAME",
    'bunny, ignoring them'      => "/bunny/a?$NAME&token_ignore_params=true&" . bunny('token_ignore_params=true'),
    'cloudflare'                => cloudflare(path => '/plain/a') . "&$NAME",
    'cloudflare-images, fields' => "/images/a/b?$NAME&exp=$end&sig=" . hmac_sha256_hex("ab$end", 'right-secret'),
    'cloudfront, a prefix'      => cloudfront("/front/a?$NAME", resource => "$BASE/front/*"),
    'cloudfront, a wildcard'    => cloudfront("/front/a?$NAME", resource => "$BASE/front/a?response-content-disposition=*"),
    'cloudfront, its cookies'   => in_cookies(cloudfront("/front/a?$NAME", resource => "$BASE/front/*")),
    'google-cdn, a prefix'      => "/google/a?$NAME&" . google('', $prefix),
    'google-cdn, a cookie'      => ["/google/a?$NAME", cookie => $cookie],
    'google-cdn, a forged link' => [$whole =~ s{/a\?}{/b?}r, cookie => $cookie],
    'the option is off'         => fastly("/off/a?$NAME"),
);
like headers($unsigned{$_}, qw(code content-disposition body)), qr/^200 \| - \| .*\?\Q$NAME\E\z/, "$_: not set, and kept" for sort keys %unsigned;
like $t->log, qr/\[warn\].*responseHeaders: has no effect where links sign no response- parameter/, 'a warning where none can be signed';
is headers("/bunny/a?$_->[0]&" . bunny("response-content-type=$_->[1]"), 'content-type'), $_->[1], "bunny: $_->[0] as it was signed"
    for ['response-content-type=a/b+c', 'a/b+c'], ['response-content-type=a/b;+c', 'a/b; c'], ['%72esponse-content-type=a/b', 'a/b'];

my $playlist = $t->request(fastly('/v/main.m3u8?response-cache-control=public'));
is $playlist->{'cache-control'}, 'private, no-cache', 'an answer that starts a session stays private';
is headers(["/v/a.html?$NAME", cookie => cookie_of($playlist)], qw(code content-disposition)), '200 | -', 'a grant signs none';
is headers([fastly('/v/a.html') . "&$NAME", cookie => cookie_of($playlist)], qw(code content-disposition)), '200 | -', 'nor does it vouch for a changed link';

my $csv = fastly("/v/a.html?$NAME&response-content-type=text/csv;+charset=latin1");
is headers(fastly('/v/a.html'), qw(content-type cache-control)), 'text/html; charset=utf-8 | max-age=86400', "nginx's own headers";
is headers(fastly('/v/a.html?response-content-type=text/plain'), 'content-type'), 'text/plain', 'a signed type gets no charset';
is headers([$csv, headers => ['Accept-Encoding: gzip']], qw(content-type content-encoding)), 'text/csv; charset=latin1 | gzip', 'and counts for gzip_types';
is headers(fastly('/v/a.html?response-cache-control=no-store'), qw(cache-control expires)), 'no-store | -', 'in place of expires';
is headers(fastly('/v/a.html?response-expires=0&response-cache-control=no-cache'), qw(cache-control expires)), 'no-cache | 0', 'both of its headers';
is headers(fastly('/v/a.html?response-content-type='), 'content-type'), 'text/html; charset=utf-8', 'an empty value sets nothing';
is headers([$csv, headers => [$_->[0]]], qw(code content-disposition)), $_->[1], $_->[0]
    for ['Range: bytes=0-1', "206 | $SET"], ['Range: bytes=900-', '416 | -'], ['If-None-Match: *', "304 | $SET"];
is headers([fastly('/v/a.html?response-cache-control=no-cache'), headers => ['If-None-Match: *']], qw(code cache-control expires)), '304 | no-cache | -',
    "a 304 has the link's lifetime, and not that of expires";
is headers(fastly("/v/absent?$NAME"), qw(code content-disposition)), '404 | -', 'not on a 404';
is headers(fastly("/login/a?$NAME"), qw(code body content-disposition)), '200 | /sorry.html | -', "nor on the page for another module's refusal";
$t->verdict_is(fastly("/v/a.html?$_"), 'malformed', $_) for "$NAME&$NAME", map {"$NAME%${_}Set-Cookie:a"} qw(0D%0A 0A 00 09 7F);

my @cached = qw(x-cache body content-disposition cache-control);
is headers(fastly("/cached/a?$NAME&v=1&response-cache-control=no-store"), @cached), "MISS | /cached/a?v=1 | $SET | no-store", "in place of the origin's";
is headers(fastly('/cached/a?v=1'), @cached), "HIT | /cached/a?v=1 | inline | max-age=600\npublic", 'the cache has not kept them';
is headers(fastly("/cached/a?v=1&$NAME"), qw(x-cache content-disposition)), "HIT | $SET", 'and they are set on a hit';
like run($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', $csv)->{out}, qr/^header +Content-Disposition: \Q$SET/m, 'verify shows them';

$t->stop;
done_testing;
