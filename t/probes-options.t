#!/usr/bin/env perl

# removeParams and the index of pathFilter patterns make no heap allocation. This needs the module's
# probes feature.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $probes = $ENV{TEST_NGINX_PROBES} or die "TEST_NGINX_PROBES is not set: run this through scripts/test\n";
my $t      = SignedUrls::Nginx->new(module => $probes)->write('policy.yaml' => join "\n",
    'default: { algorithm: cloudflare, secret: right-secret, removeParams: [CMCD, "utm_*"] }', 'exceptions:',
    map {"  - { pathFilter: '*/c$_/*', algorithm: allow, removeParams: CMCD }"} 1 .. 1000);
$t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { empty_gif; }
    location /rewritten/ { rewrite ^ /new?a=1 break; empty_gif; }
    location = /count { signed_urls_config policy.yaml; return 200 $signed_urls_probe_allocations; }
}
END

my $query = join '&', 'a=1', '%43MCD=1', map {"utm_$_"} 1 .. 100;
for (
    ['a link',                    valid => cloudflare(path => '/v/a') . "&$query"],
    ['a rewritten query',         valid => cloudflare(path => '/rewritten/a') . "&$query"],
    ['one of a thousand filters', open  => "/v/c777/a?$query"],
    ['a path with many literals', open  => join '/', '', map {"c$_"} 1 .. 100],
) {
    my ($name, $status, $target) = @$_;
    my $before = $t->body('/count');
    $t->verdict_is($target, $status, $name);
    is $t->body('/count') - $before, 0, "$name: no allocation";
}
$t->stop;
done_testing;
