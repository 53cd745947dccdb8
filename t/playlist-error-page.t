#!/usr/bin/env perl

# The 502 for a playlist that cannot be rewritten, together with nginx's cache and error pages.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $original = playlist(3);
my $proxy    = 'proxy_pass http://127.0.0.1:%%PORT_app%%/$host.m3u8;';
my $cached   = "$proxy proxy_cache cache; proxy_cache_key \$host; proxy_cache_valid 200 1s;";
my %caches   = (
    revalidate => "$cached proxy_cache_revalidate on;",
    background => "$cached proxy_cache_background_update on; proxy_cache_use_stale updating;",
    lock       => "$cached proxy_cache_lock on; proxy_cache_revalidate on; proxy_cache_use_stale updating;",
    errors     => "$cached proxy_cache_revalidate on; proxy_cache_valid 502 1h;",
);

# The upstream sends NAME.m3u8.gz, compressed, for as long as that file exists. A request under /fill/ needs no link, so it is
# not rewritten and fills the cache.
my $t = SignedUrls::Nginx->new->write(
    'policy.yaml'   => $POLICY,
    'html/50x.html' => 'sorry',
    (map { ("html/$_.m3u8.gz" => zipped($original), "html/$_.m3u8" => $original) } keys %caches, qw(proxied threads)),
    'named.conf' => <<"END",
location /fill/ { signed_urls off; $cached }
location \@proxied { proxy_pass http://127.0.0.1:%%PORT_app%%; rewrite ^ /50x.html break; }
location \@threads { aio threads; try_files /50x.html =404; }
END
);
$t->start(servers(
    (map { ($_ => "$caches{$_} error_page 502 /50x.html;") } keys %caches),
    proxied => "$proxy error_page 502 \@proxied;",
    threads => "$proxy error_page 502 \@threads;",
) . <<'END');
proxy_cache_path %%DIR%%/cache keys_zone=cache:1m;
server { listen 127.0.0.1:%%PORT_app%%; gzip_static always; }
END

my $link = cloudflare(path => '/v/main.m3u8', expires => time + 3600);

sub shown { my ($response) = @_; return "$response->{code} $response->{body}" }

for my $host (qw(proxied threads)) {
    my $connection = $t->connect;
    is shown($connection->request($link, host => $host)), '502 sorry', "$host: the error page is sent, request $_ on the connection" for 1, 2;
    is shown(curl($t, $host, $link)), '502 sorry', "$host: also over HTTP/2";
}

is $t->request('/fill/', host => $_)->{'content-encoding'}, 'gzip', "$_: the cache has a compressed playlist" for sort keys %caches;
my $filled = time;
is shown($t->request($link, host => $_)), '502 sorry', "$_: a fresh entry gets the error page" for sort keys %caches;

wait_for('the entries to expire', sub { time > $filled + 1 });
is shown($t->request($link, host => $_)), '502 sorry', "$_: so does an expired entry" for sort keys %caches;

unlink glob $t->dir . '/html/*.gz';
for my $host (sort keys %caches) {
    my $response;
    wait_for("$host to recover", sub { ($response = $t->request($link, host => $host))->{code} == 200 });
    like $response->{body}, qr/su-grant/, "$host: the playlist is back once the upstream sends it uncompressed";
}

$t->stop;
done_testing;
