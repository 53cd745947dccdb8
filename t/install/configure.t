#!/usr/bin/env perl

# nginx's own build system, with --add-dynamic-module and with --add-module.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use File::Temp qw(tempdir);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Rewritten;
use SignedUrls::Sign;

my $source = $ENV{TEST_NGINX_SOURCE} or die "TEST_NGINX_SOURCE is not set: run this through scripts/test --install\n";
local $ENV{CARGO_TARGET_DIR} = $TARGET;

for my $way (qw(add-dynamic-module add-module)) {
    my $tree = tempdir(CLEANUP => 1);
    succeed(qw(cp -r), "$source/.", $tree);
    my $compat = $way eq 'add-module' ? '' : '--with-compat';
    succeed(qw(sh -ec), qq(cd "\$1"; sh auto/configure $compat --with-http_ssl_module --with-http_sub_module --$way="\$2"; make -j 2), 'sh', $tree, $ROOT);
    unlike succeed(qw(make -n -C), $tree), qr/cargo/, "$way: a second make needs no cargo";

    my $module = $way eq 'add-module' ? '' : "$tree/objs/ngx_http_signed_urls_module.so";
    unlike succeed(qw(nm -D --defined-only), $module || "$tree/objs/nginx"), qr/aws_lc|rust_/, "$way: the library's own symbols are not exported";
    my $t = SignedUrls::Nginx->new(binary => "$tree/objs/nginx", module => $module)->write('policy.yaml' => <<'END');
default: { algorithm: cdn77, type: PATH, secret: right-secret, session: { secret: other } }
END
    $t->write('playlist.yaml' => $POLICY, 'html/p/main.m3u8' => playlist(100));
    $t->start(<<'END');
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location /v/ { expires 1d; try_files $uri =404; }
    location /p/ { signed_urls_config playlist.yaml; sub_filter_types *; sub_filter seg-1.ts other.ts; gzip on; gzip_types *; }
}
END
    $t->basics($way => '/v/a/file', \&cdn77_path);
    is $t->serve('/v/a/main.m3u8')->request(cdn77_path(path => '/v/a/main.m3u8'))->{'cache-control'}, 'private, no-cache', "$way: the filter runs after expires";
    my $response = $t->request(cloudflare(path => '/p/main.m3u8'), headers => ['Accept-Encoding: gzip']);
    is $response->{'content-encoding'}, 'gzip', "$way: a playlist is compressed";
    my ($first) = urls_of(unzipped($response->{body}));
    like $first, qr/^other\.ts\?su-grant=/, "$way: the filter runs before gzip";
    is $t->serve('/p/other.ts')->body("/p/$first"), '/p/other.ts', "$way: and after sub_filter";
    $t->stop;
}
done_testing;
