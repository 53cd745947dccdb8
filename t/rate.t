#!/usr/bin/env perl

# A token's rate limit, beside nginx's own. The log shows the rate that the answer was sent at.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => 'default: { algorithm: bunny, secret: right-secret }')->start(<<'END');
log_format rate '$limit_rate';
map $sent_http_content_type $rate_of_type { image/gif 30k; default 0; }
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    access_log %%DIR%%/rates.log rate;
    location /to-slow { try_files /absent @slow; }
    location @slow { limit_rate 50k; empty_gif; }
    location /from-slow { limit_rate 1k; try_files /absent @free; }
    location @free { empty_gif; }
    location /to-set { try_files /absent @set; }
    location @set { set $limit_rate 900k; empty_gif; }
    location /by-type { limit_rate $rate_of_type; empty_gif; }
    location /accel { proxy_pass http://127.0.0.1:%%PORT_app%%; }
    location /unbuffered { proxy_buffering off; proxy_pass http://127.0.0.1:%%PORT_app%%; }
}
server { listen 127.0.0.1:%%PORT_app%%; add_header X-Accel-Limit-Rate $arg_r; return 200 app; }
END

for (
    ['/to-slow',    'limit=10000',       51_200,  "the last location's limit_rate is lower"],
    ['/to-slow',    'limit=20',          20_000,  "the token's is lower"],
    ['/from-slow',  'limit=20',          20_000,  "an earlier location's does not count"],
    ['/to-set',     'limit=20',          20_000,  '$limit_rate does not lift it'],
    ['/by-type',    'limit=200',         30_720,  'a map in limit_rate can depend on the response'],
    ['/accel',      'limit=200&r=off',   200_000, 'nor does X-Accel-Limit-Rate'],
    ['/accel',      'limit=200&r=70000', 70_000,  'which may lower it'],
    ['/unbuffered', 'limit=200',         0,       'nginx has no rates without buffering'],
) {
    my ($path, $params, $rate, $name) = @$_;
    my ($log, $expires) = ($t->dir . '/rates.log', time + 600);
    truncate $log, 0;
    my $code = $t->request("$path?token=" . unpadded(sha256("right-secret$path$expires$params")) . "&$params&expires=$expires")->{code};
    wait_for('the log', sub { -s $log });
    is "$code " . slurp($log), "200 $rate\n", $name;
}

$t->stop;
done_testing;
