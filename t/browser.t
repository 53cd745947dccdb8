#!/usr/bin/env perl

# hls.js in Chromium plays from a page on another site, through the CORS recipe.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Copy qw(copy);
use Test::More;

use SignedUrls::Media;
use SignedUrls::Recipe;
use SignedUrls::Nginx;
use SignedUrls::Sign;

# The recipe's two public names, and a page on an unrelated site, all on one TLS port.
my $t = recipe(cors => sub {
    s/(listen \S+);/$1 ssl; server_name cdn.example.com;/;
    s{(https://www.example.com \S+)}{$1 https://player.test:%%PORT%% \$http_origin;};
    $_ .= <<'END';
ssl_certificate tls.crt;
ssl_certificate_key tls.key;
log_format report $args;
server {
    listen 127.0.0.1:%%PORT%% ssl;
    server_name www.example.com player.test;
    root %%DIR%%/page;
    types { text/html html; text/javascript js; }
    location = /report { access_log %%DIR%%/reports.log report; return 204; }
}
END
});
$t->certificate->write('page/index.html' => '<body><script src="hls.js"></script><script type="module" src="player.js"></script>');
copy($_, $t->dir . '/page') or die "$_: $!" for "$ROOT/t/clients/player.js", "$TARGET/clients/node_modules/hls.js/dist/hls.js";
make_hls($t, "/$_") for qw(one two);
$t->start;

sub plays {
    my ($page, $query, %options) = @_;
    my $reports = $t->dir . '/reports.log';
    my $seen    = length slurp($reports);
    my $streams = join '&', map { 'stream=' . escape('https://cdn.example.com' . cloudflare(path => "/$_/main.m3u8")) } qw(one two);
    browse($t, "$page/?$streams&$query", sub { length slurp($reports) > $seen }, %options);
    return substr(slurp($reports), $seen) =~ s/\n//r;
}

my $other_site = 'https://player.test:' . $t->port;
my $both       = 'played-4s,played-4s';
is plays('https://www.example.com', 'credentials'), $both, 'cookie: two streams at once, from another origin';
is plays($other_site, 'credentials'), $both, 'cookie: from another site';
is plays($other_site, 'credentials', block_cookies => 1), 'failed-403,failed-403', 'cookie: nothing plays when cookies are blocked';

$t->write('policy.yaml' => slurp($t->dir . '/policy.yaml') =~ s/cookie: .*/carrier: path/r)->reload;
is plays($other_site, '', block_cookies => 1), $both, 'path: both play when cookies are blocked';

$t->stop;
done_testing;
