#!/usr/bin/env perl

# What the module adds to an answer, among nginx's error pages, filters and caches.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP qw(decode_json);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write(map { ("$_.yaml" => <<"END") } qw(cookie path));
default: { algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: $_, renewWithin: 100000 } }
exceptions: [{ path: /dir/, algorithm: cdn77, type: PATH, secret: right-secret }, { path: /acl/, algorithm: akamai, secret: aabbccdd }]
END
$t->serve('/page', '/dir/a/b c/index.html', '/acl/a/index.html', map { ("/$_/main.m3u8", "/$_/1.ts") } qw(msie cached denied recursive busy));
$t->start(join "\n", 'limit_req_zone $server_port zone=busy:1m rate=1r/m;', <<'END', map { <<"END" } qw(cookie path));
server {
    listen 127.0.0.1:%%PORT_app%%;
    add_header Cache-Control public;
    add_header Cache-Control max-age=600;
    add_header Expires "Thu, 31 Dec 2037 23:55:55 GMT";
    add_header Set-Cookie app=1;
    return 200 app;
}
END
server {
    listen 127.0.0.1:%%PORT_$_%%;
    signed_urls_config $_.yaml;
    absolute_redirect off;
    location /msie/ { msie_refresh on; }
    location /follow/ { proxy_pass http://127.0.0.1:%%PORT_origin%%; proxy_intercept_errors on; error_page 302 = \@follow; }
    location \@follow { return 200 swallowed; }
    location /cached/ { expires 1d; add_header Cache-Control immutable; }
    location /app/ { proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /denied/ { deny all; error_page 403 = /page; }
    location /recursive/ { deny all; error_page 403 = /page; recursive_error_pages on; }
    location /busy/ { limit_req zone=busy; error_page 503 /page; }
    location /later/ { try_files \$uri \@denied; }
    location \@denied { deny all; }
    location /try/ { try_files \$uri \@origin; recursive_error_pages on; }
    location \@origin { proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
END

sub ask { my ($carrier, $path, @more) = @_; return $t->request(cloudflare(path => $path), port => $carrier, @more) }

sub grants {
    my ($response) = @_;
    return join ' ', $response->{code}, ($response->{'set-cookie'} // '') =~ /^(ex-sec-session)=/mg, ($response->{location} // '') =~ m{^/(su-grant)-};
}

is grants(ask(path => '/msie/main.m3u8', headers => ['User-Agent: Mozilla/4.0 (compatible; MSIE 8.0; Windows NT 6.1)'])),
    '302 ex-sec-session su-grant', 'msie_refresh leaves the redirect alone';
is grants(ask(path => '/follow/main.m3u8')), '302 ex-sec-session su-grant', 'and so does error_page 302';
is grants(ask(path => '/try/main.m3u8')),    '302 ex-sec-session su-grant', 'a redirect from the location that try_files chose';
my $connection = $t->connect('path');
is join(' ', map { $connection->request(cloudflare(path => '/msie/main.m3u8'), @$_)->{code} } [], [method => 'HEAD'], [body => 'unread'], []),
    '302 302 302 302', 'the connection goes on after it';

for my $carrier (qw(cookie path)) {
    is grants(ask($carrier, "/$_/main.m3u8")), '200', "$carrier: no grant with the error page for a refusal in /$_" for qw(denied recursive);
    is grants(ask($carrier, '/later/main.m3u8')), '403', "$carrier: nor when a later location refuses";
    ask($carrier, '/busy/1.ts');
    is grants(ask($carrier, '/busy/main.m3u8')), '503', "$carrier: nor when the access modules were never asked";
}

sub caching { return join ' | ', map { $_ // '-' } $_[0]{code}, $_[0]{'cache-control'}, $_[0]{expires} && 'Expires' }

my $first = ask(cookie => '/cached/main.m3u8');
is caching($first), '200 | private, no-cache | -', 'an answer that starts a session is not cached, whatever expires and add_header say';
my $proxied = ask(cookie => '/app/main.m3u8');
is caching($proxied), '200 | private, no-cache | -', 'or the origin';
like $proxied->{'set-cookie'}, qr/^app=1\nex-sec-session=/, "whose own cookie stays";
is caching(ask(path => '/cached/main.m3u8')), '302 | no-store | -', 'nor is the redirect';
my $again = ask(cookie => '/cached/main.m3u8', headers => ["If-None-Match: $first->{etag}"]);
is grants($again) . ' ' . caching($again), '304 ex-sec-session 304 | private, no-cache | -', 'a returning viewer gets the cookie with the 304';
is grants(ask(cookie => '/cached/main.m3u8', headers => [$_->[0]])), "$_->[1] ex-sec-session", "one cookie with a $_->[1]"
    for ['Range: bytes=1-2', 206], ['Range: bytes=900-', 416], ['If-Match: "other"', 412];

my $rule    = decode_json(grant_of(cookie_of($first)))->{rule};
my $ending  = session_cookie(prefix => $t->base('cookie') . '/cached/', key => '', secret => 'session-secret', more => qq(,"rule":"$rule"));
my $segment = $t->request('/cached/1.ts', port => 'cookie', cookie => $ending);
is grants($segment) . ' ' . caching($segment), "200 ex-sec-session 200 | max-age=86400\nimmutable | Expires", 'a segment keeps its caching, though it renews';

for my $link (cdn77_path(path => '/dir/a/b%20c') . '?x=1', akamai(path => '/acl/a', acl => '/acl/*')) {
    my $moved = $t->request($link, port => 'cookie');
    is "$moved->{code} $moved->{location}", '301 ' . $link =~ s/\?/\/?/r, 'the redirect for a directory keeps the token';
    $t->verdict_is([$moved->{location}, port => 'cookie'], 'valid', 'and leads to its index');
}
is $t->request(akamai(path => '//acl/a', acl => '*'), port => 'cookie')->{location}, '/acl/a/', 'but never to what a browser takes for another host';

$t->stop;
done_testing;
