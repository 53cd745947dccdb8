#!/usr/bin/env perl

# Error pages that nginx follows before a request has reached the module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret }')->serve('/bad.html')->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    client_max_body_size 10;
    error_page 413 404 = @origin;
    location /v/ { signed_urls_config policy.yaml; }
    location /hidden/ { signed_urls_config policy.yaml; internal; }
    location /bare/ { }
    location /page/ { signed_urls_config policy.yaml; error_page 413 = /echo?a=1; }
    location /moved/ { signed_urls_config policy.yaml; error_page 413 = /origin$uri; }
    location = /echo { signed_urls off; client_max_body_size 0; return 200 $uri|$args; }
    location /origin/ { client_max_body_size 0; empty_gif; }
    location @origin { proxy_pass_request_body off; proxy_set_header Content-Length ""; proxy_pass http://127.0.0.1:%%PORT_origin%%; }
}
server {
    listen 127.0.0.1:%%PORT_whole%%;
    signed_urls_config policy.yaml;
    error_page 400 414 /bad.html;
    location /v/ { error_page 400 = $uri; }
}
END

my @large = (body => 'x' x 100);
$t->verdict_is([$_, @large], 'missing', "a long body does not shed the policy of $_") for qw(/v/file /moved/file);
is $t->body(cloudflare(path => '/v/file'), @large), '/v/file', 'with a link, the error page is reached';
is $t->body('/bare/file', @large), '/bare/file', 'as it is from a location with no policy';
is $t->body('/page/file', @large), '/echo|a=1', "an error page's name and arguments are as written";
$t->verdict_is('/hidden/file', 'missing', "nor does the 404 of an internal location shed it");

is join(' ', @{ $t->request($_->[0], port => 'whole') }{qw(code body)}), "$_->[1] /bad.html", "a request that nginx cannot parse gets its page: $_->[2]"
    for ['/../x', 400, 'above the root'], ['/%zz', 400, 'a broken escape'], ['x', 400, 'no path'], ['/' . 'a' x 9000, 414, 'too long'];
is $t->request('/v/file', port => 'whole', headers => ['Content-Length: x'])->{code}, 403, 'one whose URL it could read is judged';

$t->stop;
done_testing;
