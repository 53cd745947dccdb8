#!/usr/bin/env perl

# The verdict beside access_by_lua, which moves itself behind every other access module.
# It needs Debian's nginx, for Debian's Lua module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new(main => join ' ', map {"load_module /usr/lib/nginx/modules/$_.so;"} qw(ndk_http_module ngx_http_lua_module));
$t->write(map { ("$_.yaml" => "default: { algorithm: cloudflare, secret: right-secret, session: { secret: other, carrier: $_ } }") } qw(cookie path));
$t->serve('/other', map {"/$_/main.m3u8"} qw(all any page exec))->start(join "\n", map { <<"END" } qw(cookie path));
server {
    listen 127.0.0.1:%%PORT_$_%%;
    signed_urls_config $_.yaml;
    access_by_lua_block { ngx.sleep(0.001) if not ngx.var.http_x_member then ngx.exit(403) end }
    location /any/ { satisfy any; }
    location /page/ { error_page 403 = /other; }
    location = /other { access_by_lua_block { } }
    location /exec/ { access_by_lua_block { ngx.exec("/other") } }
}
END

sub outcome {
    my $response = $t->request(@_);
    return join ' ', $response->{code}, grep { $response->{$_} } qw(set-cookie location);
}

my @member = (headers => ['X-Member: 1']);
for ([cookie => '200 set-cookie'], [path => '302 set-cookie location']) {
    my ($carrier, $granted) = @$_;
    is outcome(cloudflare(path => '/all/main.m3u8'), port => $carrier), '403', "$carrier: no grant for a viewer whom Lua refuses" for 1, 2;
    is outcome(cloudflare(path => '/page/main.m3u8'), port => $carrier), '200', "$carrier: nor with an error page";
    is outcome(cloudflare(path => '/all/main.m3u8'), port => $carrier, @member), $granted, "$carrier: a grant when both agree";
    is outcome(cloudflare(path => '/exec/main.m3u8'), port => $carrier), $granted, "$carrier: and when Lua sends the request on";
    is outcome(cloudflare(path => '/any/main.m3u8'), port => $carrier), $granted, "$carrier: under satisfy any, the link is enough";
    is outcome('/any/main.m3u8?in', port => $carrier, @member), '200', "$carrier: and so is Lua, which earns no grant";
    is outcome('/any/main.m3u8?out', port => $carrier), '403', "$carrier: but not neither";
}

$t->stop;
is join(' ', $t->log =~ /signed_urls: refused: .*main\.m3u8\?(\w+)/g), 'out out', 'only what was refused is logged as refused';
done_testing;
