#!/usr/bin/env perl

# A secret leaves nginx's memory with its policy.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use Test::More;

use SignedUrls::Nginx;

my %secret = map { $_ => sha256_hex($_) } qw(plain quoted json file session kept);
my $t      = SignedUrls::Nginx->new(wrapper => [])->write(key => "$secret{file}\n", 'a.yaml' => <<"END", 'b.json' => <<"END");
default: { algorithm: cdn77, type: QUERY, secret: $secret{plain} }
exceptions:
  - { path: /a, algorithm: cloudflare, secret: "$secret{quoted}", session: { secret: $secret{session} } }
  - { path: /b, algorithm: bunny, secretFile: key }
END
{"default": {"algorithm": "alibaba", "secret": "\\/$secret{json}"}}
END
$t->start('server { listen 127.0.0.1:%%PORT%%; signed_urls_config a.yaml; location /b { signed_urls_config b.json; } }');

# The names of the secrets that the master's heap holds a telling part of.
sub in_memory {
    my $pid = $t->pid;
    open my $memory, '<:raw', "/proc/$pid/mem" or die "/proc/$pid/mem: $!";
    my $bytes = '';
    for (grep { !/\[stack/ } split /\n/, slurp("/proc/$pid/maps")) {
        my ($start, $end) = /^(\w+)-(\w+) rw-p/ or next;
        ($start, $end) = map { unpack 'Q>', pack 'H16', sprintf '%016s', $_ } $start, $end;
        sysseek $memory, $start, 0 and sysread $memory, $bytes, $end - $start, length $bytes;
    }
    return join ' ', grep { grep { index($bytes, $_) >= 0 } unpack '(a16)4', $secret{$_} } sort keys %secret;
}

like in_memory(), qr/plain/, 'a secret in use can be found';
$t->write(map { ($_ => "default: { algorithm: cdn77, type: QUERY, secret: $secret{kept} }") } 'a.yaml', 'b.json')->reload;
is in_memory(), 'kept', 'after a reload, only the new one can';

$t->quit;
done_testing;
