#!/usr/bin/env perl

# scripts/build --fetch from end to end, for a real nginx that was built without --with-compat.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib", "$FindBin::Bin/lib";

use File::Temp qw(tempdir);
use Test::More;

use Checkout;
use Mirror;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $source = $ENV{TEST_NGINX_SOURCE} or die "TEST_NGINX_SOURCE is not set: run this through scripts/test --install\n";
my ($version) = slurp("$source/src/core/nginx.h") =~ /NGINX_VERSION +"(.*)"/;

# It has a third-party module whose source is gone, and paths and a user that do not exist.
my ($tree, $addon) = map { tempdir(CLEANUP => 1) } 1 .. 2;
put("$addon/config", "ngx_addon_name=gone\n");
succeed(qw(cp -r), "$source/.", $tree);
succeed(qw(sh -ec), 'cd "$1"; shift; sh auto/configure "$@"; make -j 2', 'sh', $tree, '--with-cc-opt=-O0 -DUNUSED=1', "--add-module=$addon",
    qw(--prefix=/absent --user=absent --with-threads --with-http_ssl_module --with-http_realip_module --without-http_gzip_module));
succeed(qw(rm -r), $addon);

my $mirror = Mirror->new;
my $key    = $mirror->key('signer');
$mirror->publish($key);
$mirror->sign($mirror->release($version, $source), $key);

# cargo runs in the real checkout, where all but nginx's bindings and the module are compiled already.
my $checkout = $mirror->checkout($key);
my $dir      = $checkout->dir;
my $cargo    = succeed(qw(sh -c), 'command -v cargo') =~ s/\n//r;
$checkout->program(cargo => qq(cd "$ROOT" && CARGO_TARGET_DIR="$TARGET" exec "$cargo" "\$@"))->program(nginx => qq(exec "$tree/objs/nginx" "\$@"));
mkdir "$dir/target";
symlink "$TARGET/release", "$dir/target/release";

like $checkout->builds(['--fetch'], 'it builds'), qr{good signature.*leaving out --add-module.*loads in nginx/\Q$version\E}s, 'and says how';
$mirror->stop;

my $t = SignedUrls::Nginx->new(binary => "$tree/objs/nginx", module => "$dir/dist/$MODULE");
$t->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret }');
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
$t->basics('no --with-compat' => '/v/a/file', \&cloudflare);
$t->stop;

# This time cargo leaves a module that was built for the system's nginx.
unlink "$dir/target/release";
$checkout->program(cargo => qq(install -D "$ROOT/dist/$MODULE" target/release/lib$MODULE));
$checkout->refuses([], qr/does not load the module.*(?:version \d+ instead of|not binary compatible)/s, "another nginx's module");
done_testing;
