#!/usr/bin/env perl

# A signed request to a bucket takes nothing from the heap. This needs the module's probes feature.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Bucket;
use SignedUrls::Nginx;

my $probes = $ENV{TEST_NGINX_PROBES} or die "TEST_NGINX_PROBES is not set: run this through scripts/test\n";
my $t      = start_stand_in(with_snippet(SignedUrls::Nginx->new(module => $probes)));
$t->write('policy.yaml' => <<"END")->start(<<'CONF');
default: { $PROTECTION }
buckets: { media: { url: "https://store.test/media", keys: [{ name: AKIDEXAMPLE, secret: made-up-secret-key }] } }
END
server {
    listen 127.0.0.1:%%PORT%%;
    location / {
        signed_urls_config policy.yaml;
        signed_urls_bucket media;
        include snippets/signed-urls-bucket.conf;
        proxy_pass http://127.0.0.1:%%PORT_bucket%%$signed_urls_bucket_path;
    }
    location = /count { return 200 $signed_urls_probe_allocations; }
}
CONF

my $before = $t->body('/count');
is $t->body(link_to('/a b'), cookie => 'a=b'), '/media/a%20b', 'the object is served';
like [bucket_requests($t)]->[0]{authorization}, qr/Signature=/, 'by a signed request';
is $t->body('/count') - $before, 0, 'with no allocation';
$t->stop;
done_testing;
