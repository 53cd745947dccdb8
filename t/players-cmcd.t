#!/usr/bin/env perl

# Real players send CMCD in the query. With removeParams, a second viewer is served from nginx's
# cache. Without it, the requests of one viewer are of no use to the next.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $protection = 'algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: playlist }';
my $t          = SignedUrls::Nginx->new->certificate->write(
    'kept.yaml'    => "default: { $protection }",
    'removed.yaml' => "default: { $protection, removeParams: [CMCD] }",
);
make_hls($t, '/hls');
make_dash($t, '/dash');

# Each play has a host of its own, such as hlsjs-removed.example.com, and so its own cache entries.
$t->start(join '', <<'END', $PLAYER_SITES, map { <<"END" } qw(kept removed));
proxy_cache_path %%DIR%%/cache keys_zone=media:1m;
log_format cache '$host $signed_urls_status $upstream_cache_status $request';
log_format upstream '$host $request_uri';
server {
    listen 127.0.0.1:%%PORT_files%%;
    access_log %%DIR%%/upstream.log upstream;
    types { application/vnd.apple.mpegurl m3u8; application/dash+xml mpd; video/mp2t ts; video/mp4 m4s; }
}
END
server {
    listen 127.0.0.1:%%PORT%% ssl;
    server_name ~-$_\\.example\\.com\$;
    signed_urls_config $_.yaml;
    access_log %%DIR%%/cache.log cache;
    add_header Access-Control-Allow-Origin * always;
    location / {
        proxy_pass http://127.0.0.1:%%PORT_files%%;
        proxy_http_version 1.1;
        proxy_set_header Host \$host;
        proxy_cache media;
        proxy_cache_key \$host\$request_uri;
        proxy_cache_valid 200 1h;
    }
}
END

my %streams = (hlsjs => '/hls/main.m3u8', shaka => '/dash/main.mpd', dashjs => '/dash/main.mpd');
my @names   = map { ("$_-kept", "$_-removed") } sort keys %streams;
for my $viewer (1, 2) {
    $t->write('cache.log' => '');
    my @plays = map {
        my $player = s/-.*//r;
        +{ name => $_, player => $player, cmcd => 1, url => "https://$_.example.com" . cloudflare(path => $streams{$player}, expires => time + 600 * $viewer) };
    } @names;
    is_deeply play_in_browser($t, 'https://player.test:' . $t->port, 'blocked', \@plays), { map { $_ => 'played-4s' } @names }, "viewer $viewer plays every stream";
}
$t->stop;

my ($second_viewer, $upstream) = map { slurp($t->dir . "/$_.log") } qw(cache upstream);
for my $name (@names) {
    my @statuses = $second_viewer =~ /^$name\.\S+ valid (\w+) GET \S+[?&]CMCD=/mg;
    my $hits     = grep { $_ eq 'HIT' } @statuses;
    note "$name: $hits hits in " . @statuses . ' requests with CMCD';
    cmp_ok scalar @statuses, '>=', 5, "$name: the player sends CMCD";
    if ($name =~ /removed/) {
        is $hits, scalar @statuses, "$name: the second viewer's requests all hit the cache";
        unlike $upstream, qr/^$name\..*\?/m, "$name: the upstream gets no query";
    } else {
        is $hits, 0, "$name: none of them hits the cache";
    }
}
done_testing;
