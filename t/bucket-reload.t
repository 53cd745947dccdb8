#!/usr/bin/env perl

# Under master_process off, a bucket's error is still replaced if nginx reloads while it waits for it.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use IO::Socket::INET;
use Test::More;
use Time::HiRes ();

use SignedUrls::Bucket;
use SignedUrls::Nginx;

my $t     = with_snippet(SignedUrls::Nginx->new(main => 'master_process off;'));
my $store = IO::Socket::INET->new(LocalAddr => '127.0.0.1:' . $t->port('bucket'), Listen => 1, Timeout => 60);
my $rest  = 'buckets: { media: { url: "https://store.test/media", keys: [{ name: AKIDEXAMPLE, secret: made-up-secret-key }] } }';
$t->write('policy.yaml' => "default: { algorithm: allow }\n$rest")->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / {
        signed_urls_bucket media;
        include snippets/signed-urls-bucket.conf;
        proxy_pass http://127.0.0.1:%%PORT_bucket%%$signed_urls_bucket_path;
    }
}
END

my $client = $t->connect;
print { $client->{socket} } "GET /a HTTP/1.1\r\nHost: test\r\n\r\n";
my $upstream = $store->accept;
# Without a master, nginx can miss a signal that comes just before it waits for events.
Time::HiRes::sleep(0.3);
kill HUP => $t->pid;
wait_for('the reload', sub { $t->log =~ /reconfiguring.*using the/s });
print {$upstream} "HTTP/1.1 404 Not Found\r\nContent-Length: 5\r\n\r\ntoken";
like $client->read_response('GET')->{body}, qr/\A<html>/, "the client gets nginx's own page";
$t->quit('TERM');
done_testing;
