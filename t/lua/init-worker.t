#!/usr/bin/env perl

# For init_worker_by_lua, each worker calls every module's configuration callbacks on a made-up configuration.
# The test needs Debian's nginx, for Debian's Lua module. It runs no master, which would respawn a crashing worker without end.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Test::More;

use SignedUrls::Nginx;

my $modules = join ' ', map {"load_module /usr/lib/nginx/modules/$_.so;"} qw(ndk_http_module ngx_http_lua_module);
for (['no directive', '', 200], ['a policy', 'signed_urls_config policy.yaml; satisfy any; error_page 413 /page;', 403]) {
    my ($name, $directives, $code) = @$_;
    my $t = SignedUrls::Nginx->new(main => "$modules master_process off;");
    $t->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret }')->serve('/a')->start(<<"END");
$directives
init_worker_by_lua_block { ngx.log(ngx.NOTICE, "Lua has started") }
server { listen 127.0.0.1:%%PORT%%; }
END
    is $t->request('/a')->{code}, $code, "$name: nginx responds";
    like $t->log, qr/Lua has started/, "$name: the Lua code has run";
    $t->stop;
}
done_testing;
