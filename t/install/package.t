#!/usr/bin/env perl

# The Debian package: build, install, serve a link with the checkout out of reach, remove.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $name    = 'libnginx-mod-http-signed-urls';
my @as_root = $> == 0 ? () : 'sudo';
die "$name is installed, and this test would remove it\n" if run(qw(dpkg-query -W -f ${db:Status-Status}), $name)->{out} eq 'installed';

succeed("$ROOT/scripts/package");
my ($package) = glob "$ROOT/dist/${name}_*.deb";
my ($abi)     = succeed(qw(dpkg-query -W -f ${Provides} nginx)) =~ /(nginx-abi-[^, ]+)/;
like succeed(qw(dpkg-deb --field), $package, 'Depends'), qr/\Q$abi\E\b/, "it depends on $abi";
my $contents = succeed(qw(dpkg-deb --contents), $package);
like $contents, qr{root/root .* \./usr/\Q$_\E$}m, "it holds $_" for qw(bin/signed-urls share/man/man1/signed-urls.1.gz share/man/man1/signed-urls-sign.1.gz
    share/bash-completion/completions/signed-urls share/zsh/vendor-completions/_signed-urls share/fish/vendor_completions.d/signed-urls.fish);
like $contents, qr{root/root .* \./etc/nginx/snippets/signed-urls-bucket\.conf$}m, 'it holds the snippet for buckets';

my $installed = 1;
END { run(@as_root, qw(dpkg --purge), $name) if $installed }
succeed(@as_root, qw(dpkg --install), $package);
my $enabled = '/etc/nginx/modules-enabled/50-mod-http-signed-urls.conf';
ok -l $enabled, 'installing enables the module';
is run(@as_root, qw(nginx -t))->{exit}, 0, "the system's configuration still passes";
my ($unit) = $contents =~ m{\.(/\S+/signed-urls-sync\.service)$}m;
is_deeply run(qw(systemd-analyze verify --man=no), $unit), { exit => 0, out => '', err => '' }, 'the unit for sync is sound';
is run(qw(systemctl is-enabled signed-urls-sync))->{out}, "disabled\n", 'and disabled';
my $units = SignedUrls::Nginx->new;
$units->write($_ => slurp("$ROOT/nginx-conf/jwks/$_") =~ s{/usr/local/bin}{$ROOT/nginx-conf/jwks}r) for qw(refresh-jwks.service refresh-jwks.timer);
is_deeply run(qw(systemd-analyze verify --man=no), glob $units->dir . '/*'), { exit => 0, out => '', err => '' }, 'the units of the jwks recipe are sound';

# In a mount namespace of its own, an empty folder lies over the checkout and over what was built.
my @hidden = ('unshare', '--mount', ($> == 0 ? () : qw(--map-current-user --keep-caps)),
    qw(sh -ec), 'cd /; mount -t tmpfs none "$1"; mount -t tmpfs none "$2"; shift 2; exec "$@"', 'sh', $TARGET, $ROOT);
is succeed(@hidden, 'ls', $ROOT), '', 'the checkout is out of reach';
my $t = SignedUrls::Nginx->new(binary => '/usr/sbin/nginx', module => '', main => "include $enabled;", wrapper => \@hidden);
symlink '/usr/lib/nginx/modules', $t->dir . '/modules';
$t->write('policy.yaml' => 'default: { algorithm: cloudflare, secret: right-secret }');
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
$t->basics(package => '/v/a/file', \&cloudflare);
$t->verdict_is(succeed(@hidden, qw(/usr/bin/signed-urls sign --config), $t->dir . '/policy.yaml', '/v/a/file') =~ s/\n//r, 'valid', "the command's link");
$t->stop;

succeed(@as_root, qw(dpkg --remove), $name);
ok !-l $enabled && !-e '/usr/bin/signed-urls', 'removing disables it';
is run(@as_root, qw(nginx -t))->{exit}, 0, 'and leaves nginx working';
done_testing;
