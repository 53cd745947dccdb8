#!/usr/bin/env perl

# A redirect that is the response to a playlist request gets a grant on its Location.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $original = playlist(2);
my $t        = SignedUrls::Nginx->new->write('html/v/target' => $original, 'html/v/folder.m3u8/index.html' => $original, 'policy.yaml' => <<'END');
default: &all { algorithm: cloudflare, secret: right-secret, session: { secret: other, carrier: playlist } }
exceptions: [{ <<: *all, path: /kept/, rewritePath: false }, { <<: *all, path: /p/, algorithm: cdn77, type: PATH }]
END
$t->write('named.conf' => 'location @moved { return 302 /v/target; } location = /v/moved { try_files /absent @moved; }');
my $proxy = 'proxy_pass http://127.0.0.1:%%PORT_source%%;';
$t->start('proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;' . servers(
    proxy   => $proxy,
    direct  => "$proxy proxy_redirect off;",
    cached  => "$proxy proxy_cache cache; proxy_cache_valid 302 1h; add_header X-Cache \$upstream_cache_status; expires 1h;",
    handled => "$proxy proxy_intercept_errors on; error_page 302 = /v/moved;",
    mapped  => "$proxy proxy_redirect http://source/ /;",
    file    => 'try_files $uri $uri/ @moved;',
    page    => 'log_not_found off; error_page 404 =302 http://page/v/target;',
    early   => 'return 302 /v/target;',
    denied  => 'deny all; error_page 403 = @moved;',
) . <<'END');
server {
    listen 127.0.0.1:%%PORT_source%%;
    absolute_redirect off;
    add_header CDN-Cache-Control max-age=60;
    location ~ /301 { return 301 target; }
    location ~ /302 { return 302 "/v/target?a=1#t"; }
    location ~ /303 { return 303 http://source/v/target; }
    location ~ /307 { return 307 ../v/target; }
    location ~ /308 { return 308 http://direct/v/target; }
    location ~ /kept { return 302 target; }
    location ~ /other-rule { return 302 /kept/target?su-grant=OLD; }
    location ~ /stale { return 302 target?su-grant=OLD&a=1; }
    location ~ /chosen { return 302 /v/$arg_to; }
    location ~ /echo { return 302 $request_uri?checked=1; }
    location ~ /listed { return 200 "#EXTM3U\n$uri.ts\n"; }
    location ~ /again { return 302 301.m3u8?a=1; }
}
END

sub link_to { return cloudflare(path => "/v/$_[0].m3u8", @_[1 .. $#_]) }
sub get     { return $t->request($_[1], host => $_[0]) }
sub shown   { return join '|', map { ($_ // '') =~ s/su-grant=[\w-]{40,}/GRANT/r } @{ $_[0] }{qw(code location cache-control expires cdn-cache-control)} }
sub follow  { return get($_[0], $_[1]{location} =~ s{^http://[^/]*|#.*}{}gr =~ s{^(\.\./v/|(?!/))}{/v/}r) }

my $port = $t->port;
for (
    [proxy  => 301, 'target?GRANT'],
    [proxy  => 302, '/v/target?a=1&GRANT#t'],
    [mapped => 303, "http://mapped:$port/v/target?GRANT"],
    [direct => 307, '../v/target?GRANT'],
    [direct => 308, 'http://direct/v/target?GRANT'],
    [file   => 302, "http://file:$port/v/target?GRANT"],
    [page   => 302, 'http://page/v/target?GRANT'],
) {
    my ($host, $code, $location) = @$_;
    my $response = get($host, link_to($code));
    is shown($response), "$code|$location|no-store||", "$host: a $code gets a grant";
    is_rewritten $t, $host, follow($host, $response), $original, "$host: and its target is a playlist";
    is shown(curl($t, $host, link_to($code))), "$code|$location|no-store||" =~ s/:$port/':' . $t->port('h2')/er, "$host: over HTTP/2 too";
}
like get(file => link_to('folder'))->{location}, qr{/v/folder.m3u8/\?su-grant=[\w-]+$}, 'the redirect to a directory gets one';
is shown(follow(proxy => get(proxy => link_to('again')))), '301|target?GRANT|no-store||', 'so does the redirect of a granted URL with a query';
is shown(get(proxy => link_to('stale'))), '302|target?a=1&GRANT|no-store||', "an upstream's grant is replaced";
is shown(get(proxy => link_to('other-rule'))), '302|/kept/target|no-store||', 'or removed, if the target is under another rule';
is shown(get(proxy => cloudflare(path => '/kept/a.m3u8'))), '302|target?GRANT|no-store||', 'a valid token that is forwarded counts as signed';

my @cached = map { get(cached => link_to(302, expires => time + $_)) } 100, 200;
is_deeply [map { $_->{'x-cache'} . ' ' . shown($_) } @cached], [map {"$_ 302|/v/target?a=1&GRANT#t|no-store||"} qw(MISS HIT)], 'a cached redirect gets a grant';
isnt $cached[0]{location}, $cached[1]{location}, 'and each viewer gets their own';

my $granted = '/v/' . get(proxy => link_to('again'))->{location};
is get(proxy => link_to('chosen') . '&to=target')->{location}, '/v/target', 'a target that an unsigned parameter may have chosen gets none';
like $t->log, qr{no grant for "/v/target": it is a redirect, and the request has an unsigned parameter}, 'the log says so';
is get(proxy => "$granted&$_")->{location}, 'target', "nor does it with $_ beside a grant" for qw(CMCD=a _HLS_msn=1);
like get(proxy => "$granted&mac=x")->{location}, qr/su-grant/, 'a repeated token is not forwarded, so it does not count';
like get(handled => link_to('chosen'))->{location}, qr/su-grant/, 'a redirect after an internal redirect gets a grant';
is get(handled => link_to('chosen') . '&to=target')->{location}, "http://handled:$port/v/target", 'unless an upstream had an unsigned parameter before';

# With a link for a directory, the client chooses the rest of the path, which this upstream copies.
sub in_directory { return cdn77_path(path => '/p/mine/a.m3u8') =~ s/a\.m3u8$/$_[0]/r }
like get(proxy => in_directory('echo.m3u8'))->{location}, qr/su-grant/, 'a redirect to the same path gets a grant';
like get(proxy => in_directory('a;b/listed.m3u8'))->{body}, qr/su-grant/, 'so does a URL that repeats the path';
for my $trick ('..\\other', '..%5Cother', '%252e%252e/other', '..;/other') {
    unlike get(proxy => in_directory("$trick/echo.m3u8"))->{location} // '', qr/su-grant/, "$trick in the path: the redirect gets no grant";
    unlike get(proxy => in_directory("$trick/listed.m3u8"))->{body}, qr/su-grant/, "$trick in the path: nor does a URL in the playlist";
}
is get(proxy => in_directory("film.mp4$_/echo.m3u8"))->{location} =~ s/.*\?//r, 'checked=1', "$_ in the path could cut the location short" for qw(%23 %3F ;);
like $t->log, qr/the path of the request could be read as another path/, 'the log says so';
is $t->request(link_to(301), host => 'proxy', headers => ["$_: /other"])->{location}, 'target', "$_ could choose the location"
    for qw(X-Forwarded-Prefix x-original-url X-Script-Name);

is get($_ => link_to('a'))->{location}, "http://$_:$port/v/target", "$_: a request that was not admitted gets none" for qw(early denied);
is $t->request(link_to(301), host => 'proxy', method => 'POST')->{location}, 'target', 'a POST gets none';
like $t->request(link_to(301), host => 'proxy', method => 'HEAD')->{location}, qr/su-grant/, 'a HEAD gets one';

$t->stop;
done_testing;
