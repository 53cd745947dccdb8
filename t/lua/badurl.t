#!/usr/bin/env perl

# The redirect to badurl under satisfy any, where access_by_lua speaks after the module.
# It needs Debian's nginx, for Debian's Lua module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Digest::SHA qw(hmac_sha256_hex);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(main => join ' ', map {"load_module /usr/lib/nginx/modules/$_.so;"} qw(ndk_http_module ngx_http_lua_module));
$t->write('policy.yaml' => 'default: { algorithm: protectserve, secret: right-secret }')->serve(qw(/yes /no /login /silent))->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    satisfy any;
    location /yes { access_by_lua_block { ngx.sleep(0.001) } }
    location /no { access_by_lua_block { ngx.exit(403) } }
    location /login { access_by_lua_block { ngx.redirect("https://login.example/") } }
    location /silent { access_by_lua_block { ngx.exit(ngx.DECLINED) } }
}
END

my $rules = 'badurl=' . base64('https://sorry.example/') . ';expiretime=' . (time - 9);
for ([yes => '200'], [no => '403'], [login => '302 https://login.example/'], [silent => '302 https://sorry.example/']) {
    my ($file, $answer) = @$_;
    my $response = $t->request("/$rules/" . hmac_sha256_hex("$rules$file", 'right-secret') . "/$file");
    is join(' ', grep {defined} @$response{qw(code location)}), $answer, "Lua's $file";
}

$t->stop;
done_testing;
