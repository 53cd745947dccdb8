#!/usr/bin/env perl

# cargo install gives the command, with no nginx or libclang to use.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use File::Temp qw(tempdir);
use Test::More;

use SignedUrls::Nginx;

my $root = tempdir(CLEANUP => 1);
delete local @ENV{qw(NGINX_SOURCE_DIR NGINX_BUILD_DIR CARGO_TARGET_DIR)};
local $ENV{LIBCLANG_PATH} = "$root/absent";

# A repository of its own, so that this tests the working tree, in a shallow clone too.
my $checkout = tempdir(CLEANUP => 1);
succeed(qw(sh -ec), <<'END', 'sh', $ROOT, $checkout);
cd "$1"
git ls-files -z | xargs -0 cp --parents -t "$2"
cd "$2"
git init -q
git add -A
git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm test
END

# The dependencies are compiled already, and --verbose lists them as Fresh. cargo would take our own crates for fresh too.
my $target = tempdir(CLEANUP => 1);
succeed(qw(cp -a), "$TARGET/release", $target);
succeed(qw(cargo clean --release --package signed-urls-engine --package signed-urls-cli --manifest-path), "$ROOT/Cargo.toml", '--target-dir', $target);
my $result = run(qw(cargo install --locked --verbose --color never --root), $root, '--target-dir', $target, '--git', "file://$checkout", 'signed-urls-cli');
is $result->{exit}, 0, 'it installs' or diag $result->{err};
like $result->{err},   qr/Compiling signed-urls-cli/,                           'from source';
like $result->{err},   qr/(?:Compiling|Fresh) aws-lc-sys/,                      'with its dependencies listed';
unlike $result->{err}, qr/(?:Compiling|Fresh) (?:nginx|ngx|bindgen|clang-sys)/, 'and none of them needs either';
like succeed("$root/bin/signed-urls", 'keygen'), qr/^[0-9a-f]{64}$/, 'the command runs';
done_testing;
