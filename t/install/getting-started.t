#!/usr/bin/env perl

# The commands of docs/getting-started.md and of the README work as they stand, and print what the pages show.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/../lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Reader;

enter_sandbox();

is_deeply [follow('docs/getting-started.md', skip => qr{^scripts/})],
    ["scripts/package\nsudo dpkg --install dist/libnginx-mod-http-signed-urls_*.deb\n"], 'only what package.t runs is left out';

like type_in("cat /etc/nginx/$_"), qr/Permission denied/, "$_ is private" for qw(secret session-secret);
unlike slurp('/var/log/nginx/error.log'), qr/\[(?:warn|crit|alert|emerg)\]/, 'nginx has no complaint';

for my $name ('日本語 🎬.txt', q{it's (1) [a]*!~.txt}, 'a+b&c=d#e?f;g@h.txt', '100% a%20b.txt') {
    my $quoted = q{'/} . $name =~ s/'/'\\''/gr . q{'};
    type_in("echo $quoted >/srv/media$quoted");
    is type_in(qq{curl -s "\$($_ $quoted)"}), "/$name\n", "$_: $name" for 'python3 sign.py', 'node sign.mjs', 'php sign.php';
}
like type_in("$_ '/a*'"), qr/a final \* would open other files/, "$_ refuses a final *" for 'python3 sign.py', 'node sign.mjs', 'php sign.php';
is type_in('mkdir /srv/media/public && echo free >/srv/media/public/a && curl -s http://localhost:8080/public/a'), "free\n", '/public/ needs no link';

# The README takes the secret and the file to protect as given.
my (undef, $detect, @others) = follow('README.md', skip => qr{^scripts/|^signed-urls detect}, saved => sub { reload() });
is "@others", '', "only the README's scripts are left out, and detect, which needs a real link";
type_in('sudo cat /etc/nginx/secret >secret');
like type_in($detect =~ s/'https:.*'/"\$link"/r), qr/signed_urls_config/, 'given one, it prints the lines for nginx.conf';
like type_in('cat policy.yaml'), qr/algorithm: (?:cloudflare|jwt)$/m, 'and the policy';
done_testing;
