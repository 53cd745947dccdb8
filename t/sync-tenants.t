#!/usr/bin/env perl

# Revocations for one tenant, in the Redis stream and in sync's list.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

my ($ID, $end) = ('00112233445566778899aabb', time + 900);
my $redis = SignedUrls::Redis->new->start;
my ($near, $far) = map { machine() } 1, 2;
$near->write('policy.yaml' => "tenant: \$host\nrevocations: list\ndefault: { algorithm: cloudflare, secret: right-secret }");
start_sync($far, $redis->url);

succeed(command($near, 'revoke'), '--redis', $redis->url, @$_) for [qw(--tenant acme --viewer 42)], [qw(--tenant acme --link), $ID, '--until', $end];
is $redis->entries, "kind tenant-viewer id 42 tenant acme kind tenant-link id $ID until $end tenant acme", "the stream's fields";

$redis->add('*', @$_) for [qw(tenant globex id 42 kind tenant-viewer)], [qw(kind tenant-viewer id 42 tenant acme until), $end], [qw(kind viewer id 42)],
    [qw(kind tenant-viewer id 42 tenant Acme)];
my @faulty = map { $redis->add('*', qw(kind tenant-viewer id 43), @$_) } [], [tenant => ''], [tenant => "a\nviewer 44"], [tenant => 'a' x 8000];
my $stray  = $redis->add('*', qw(kind viewer id 45 tenant acme));
gets($far, 'viewer 45');
my @wanted = ('viewer 42 tenant=acme', "link $ID $end tenant=acme", 'viewer 42 tenant=globex', 'viewer 42', 'viewer 42 tenant=Acme', 'viewer 45');
is_deeply [entries($far)], \@wanted, 'each tenant has its own entry, once';
is_deeply [said($far) =~ /^warning: the stream's entry (\S+) revokes nothing: .*tenant/mg], \@faulty, 'an item with a missing or faulty tenant is named';
like said($far), qr/entry $stray applies to all tenants: .* only if kind is tenant-link or tenant-viewer/, 'a plain item stays one for all tenants, with a warning';

unlink $far->dir . '/list';
says($far, qr/restored 6 of its entries/, 'the list is deleted');
is_deeply [sort(entries($far))], [sort @wanted], 'and is restored with its tenants';
end($far->{sync});

my $kept = "viewer 42 tenant=acme\nviewer 42 4000000000 tenant=globex\n";
my $old  = machine("viewer 42 1500000000 tenant=initech\n${kept}viewer 42 1500000000\n");
$redis->stop;
start_sync($old, $redis->url, fake_clock('FAKETIME=+0 x5000'));
says($old, qr/^dropped/m, 'entries that are over are dropped');
is list($old), $kept, 'and those of other tenants stay';
end($old->{sync});

done_testing;
