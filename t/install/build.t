#!/usr/bin/env perl

# How scripts/build matches a source tree to an nginx. Both are stand-ins, as is cargo; source-build.t has real ones.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib", "$FindBin::Bin/lib";

use File::Basename qw(basename dirname);
use Test::More;

use Checkout;
use SignedUrls::Nginx;

my $tree = source_tree('1.28.3');
sub checkout { return Checkout->new(NGINX_SOURCE_DIR => $tree)->nginx(@_) }

sub configured {
    my ($source, @arguments) = @_;
    succeed(qw(sh -ec), 'cd "$1"; shift; sh configure "$@"', 'sh', $source, @arguments);
    return $source;
}

subtest 'the version of the tree' => sub {
    my $other = source_tree('1.28.30');
    my $wrong = qr{source of nginx/1\.28\.30, but \S+ is nginx/1\.28\.3$}m;
    checkout()->refuses(["NGINX_SOURCE_DIR=$other"], $wrong, 'another');
    checkout()->refuses(['NGINX_SOURCE_DIR=' . configured($other)], $wrong, 'another, configured');
    checkout()->refuses(['NGINX_SOURCE_DIR=', "NGINX_BUILD_DIR=$other/objs"], $wrong, 'NGINX_BUILD_DIR alone');
    checkout()->refuses(["NGINX_BUILD_DIR=$other/objs"], qr{configured for nginx/1\.28\.30}, "another's NGINX_BUILD_DIR");
    checkout()->refuses(["NGINX_SOURCE_DIR=$tree/$_"], qr/is not nginx's source/, "no tree at $_") for qw(src absent);

    my $moved_on = configured(source_tree('1.28.3'));
    put("$moved_on/objs/nginx", "#!/bin/sh\necho nginx version: nginx/1.26.0 >&2\n");
    checkout()->refuses(["NGINX_SOURCE_DIR=$moved_on"], qr{holds a build of nginx/1\.26\.0}, 'objs from before a git checkout');
};

subtest 'forks' => sub {
    my %forks = (
        'nginx version: freenginx/1.28.3'   => qq(#define NGINX_NAME "freenginx"\n#define NGINX_VER NGINX_NAME "/" NGINX_VERSION),
        'nginx version: openresty/1.28.3.1' => '#define NGINX_VER "openresty/" NGINX_VERSION ".1"',
        "Tengine version: Tengine/3.1.0\nnginx version: nginx/1.28.3" =>
            qq(#define NGINX_VER "nginx/" NGINX_VERSION\n#define TENGINE_VER "Tengine/" "3.1.0"),
    );
    for my $version (sort keys %forks) {
        my ($name) = $version =~ /: (\w+)/;
        my $own = source_tree('1.28.3', macros => $forks{$version});
        checkout(version => $version)->builds(["NGINX_SOURCE_DIR=$own"], "$name with its own source");
        checkout(version => $version)->refuses([], qr{source of nginx/1\.28\.3, but \S+ is $name/}, "$name with nginx's");
        checkout()->refuses(["NGINX_SOURCE_DIR=$own"], qr{source of $name/}, "nginx with ${name}'s");
    }
};

subtest 'kinds of tree' => sub {
    checkout()->builds(['NGINX_SOURCE_DIR=' . source_tree('1.28.3', configure => 'auto/configure')], 'a git tree');

    my $checkout = checkout();
    $checkout->builds(['NGINX_SOURCE_DIR=' . configured(source_tree('1.28.3'), '--mine')], 'a configured tree');
    is $checkout->dist, "--mine\n", 'is used as it is';

    my $objs = $checkout->dir . '/elsewhere';
    $checkout->builds(["NGINX_BUILD_DIR=$objs"], 'a new NGINX_BUILD_DIR');
    is $checkout->dist, "--with-compat\n--builddir=$objs\n", 'is configured';

    $checkout = checkout();
    is $checkout->command('env', '-C', dirname($tree), 'NGINX_SOURCE_DIR=' . basename($tree), $checkout->dir . '/scripts/build')->{exit},
        0, 'a relative path';
    ok !-e "$tree/objs", 'nothing is written to the tree';
};

subtest "configure's arguments" => sub {
    my $checkout = checkout();
    my $addon    = put($checkout->dir . '/addon/config', '') =~ s{/config$}{}r;
    my $canary   = $checkout->dir . '/canary';
    my @cases    = (
        ['with --with-compat', '--prefix=/x --with-compat --with-http_v3_module --without-http-cache', qw(--with-compat --without-http-cache)],
        ['none', ''],
        ['quoted', q(--with-cc-opt='-O2 --param=a=4 -DA='b' -g' --with-threads --with-ld-opt='-Wl,-z,now -pie'),
            q(--with-cc-opt=-O2 --param=a=4 -DA='b' -g), '--with-threads', '--with-ld-opt=-Wl,-z,now -pie'],
        ['shell syntax', "--build='\$(touch $canary) *' --prefix=/a;b", "--build=\$(touch $canary) *", '--prefix=/a;b'],
        ['folders', "--add-module=/absent --add-module=$addon --add-dynamic-module=../absent --with-pcre=/absent --with-openssl=/absent",
            "--add-module=$addon", '--with-pcre'],
        ['needless', '--builddir=/absent --with-http_perl_module=dynamic --with-http_dav_module', '--with-http_dav_module'],
    );
    for (@cases) {
        my ($name, $arguments, @expected) = @$_;
        my $said = $checkout->nginx(arguments => $arguments)->builds([], "$name: it builds");
        is_deeply [split /\n/, $checkout->dist], \@expected, $name;
        like $said, qr{leaving out --add-module=/absent}, 'it says what it leaves out' if $name eq 'folders';
    }
    ok !-e $canary, 'nothing in them is run';
    unlike $checkout->builds([], 'again'), qr/configuring/, 'it configures once';
    $checkout->nginx(arguments => "--build='a b")->refuses([], qr/could not read the arguments/, 'an open quote');
    $checkout->nginx(arguments => '--with-unknown')->refuses([], qr/invalid option --with-unknown.*configure failed/s, "configure fails, $_") for qw(once twice);

    checkout(tls => 1, arguments => '--with-stream_ssl_module')->builds([], 'TLS on both sides');
    checkout(tls => 1, arguments => '--add-module=/absent')->refuses([], qr/built with TLS, but \S+ is configured without/, 'TLS that an absent module brought');
};

subtest 'a failed build' => sub {
    checkout(refusal => 'is not binary compatible')->refuses([], qr/does not load the module.*is not binary compatible/s, 'nginx refuses the module');
    checkout()->program(cargo => 'echo no space >&2; exit 101')->refuses([], qr/no space/, 'the module does not compile');
    my $checkout = checkout();
    put($checkout->dir . '/cli-fails', '');
    $checkout->refuses([], qr/configuring/, 'the command does not compile');
};

subtest 'Rust' => sub {
    my ($minimum) = slurp("$ROOT/Cargo.toml") =~ /^rust-version = "(.*)"/m;
    my $with = sub { checkout()->program(rustc => "echo 'rustc $_[0] (abc 2025-01-01)'; echo 'host: x86_64-unknown-linux-" . ($_[1] // 'gnu') . "'") };
    $with->($_)->refuses([], qr/needs Rust \Q$minimum\E or later, and \S+ is \Q$_\E/, "$_ is too old") for qw(1.63.0 1.9.0);
    $with->($_)->builds([], "$_ will do") for "$minimum.0", '1.200.0-nightly';

    my $result = $with->('1.63.0')->command("ngx_addon_dir=$ROOT", 'sh', "$ROOT/config");
    like "$result->{exit} $result->{err}", qr/^1 error: signed-urls needs Rust \Q$minimum\E .*\n\z/, "nginx's configure stops too";

    for ([gnu => '-g'], [musl => '-g -C target-feature=-crt-static']) {
        my ($libc, $flags) = @$_;
        my $checkout = $with->("$minimum.0", $libc);
        $checkout->builds(['RUSTFLAGS=-g'], $libc);
        is slurp($checkout->dir . '/rustflags'), "$flags\n", "RUSTFLAGS for $libc";
    }
};

done_testing;
