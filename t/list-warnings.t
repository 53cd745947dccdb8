#!/usr/bin/env perl

# Lines that are accepted but probably revoke nobody draw a warning, and keep their effect.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

my $SERVER = 'server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; location / { empty_gif; } }';
my $t      = SignedUrls::Nginx->new->write(list => <<'END', 'policy.yaml' => "{ revocations: list, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }");
viewer u1 86400
viewer u1 20270101
viewer u1,1900000000
viewer u1; 1900000000
viewer expired 1500000000
viewer u2%2C1900000000
viewer tenant:42
END

sub warned_lines { return join ' ', $_[0] =~ /list:(\d+): this line probably revokes nobody: /g }

my $check = run($COMMAND, 'check', $t->dir . '/policy.yaml');
is $check->{exit}, 0, 'check accepts the list';
is warned_lines($check->{err}), '1 2 3 4', 'and warns of the mistakes alone';
like $check->{err}, qr/list:1: .* not a duration or a date/, 'it names a duration';
like $check->{err}, qr/list:3: .* write ',' as %2C/,         'and says how to write an id that has a comma';

my ($passed, $output) = $t->check($SERVER);
ok $passed, 'nginx -t accepts the list';
is warned_lines($output), '1 2 3 4', 'with the same warnings';

$t->start($SERVER);
$t->verdict_is(jwt('/a', sub => 'u1'),            'valid',   'the mistakes do not revoke the viewer who was meant');
$t->verdict_is(jwt('/a', sub => 'u1,1900000000'), 'revoked', 'a viewer who has that very id is revoked');
$t->verdict_is(jwt('/a', sub => 'u2,1900000000'), 'revoked', 'and so is one whose comma is encoded');
append($t, list => "viewer u3 3600\n");
wait_for('the warning', sub { $t->log =~ /list:8: / });
like $t->log, qr/\[warn\].*list:8: this line probably revokes nobody/, 'a line that is added later is logged';

my $revoked = run(command($t, 'revoke'), '--viewer', 'u4,1900000000');
like $revoked->{err}, qr/^warning: --viewer 1: .* separator/, 'revoke warns of such an id';
like list($t), qr/^viewer u4%2C1900000000\n\z/m, 'and writes it so that the list does not';

my $redis = SignedUrls::Redis->new->start;
my $id    = $redis->add('*', kind => 'viewer', id => 'u5,1900000000');
start_sync($t, $redis->url);
says($t, qr/^warning: the stream's entry $id probably revokes nobody: .* separator/m, 'so does sync');
for my $viewer ('u4,1900000000', 'u5,1900000000') {
    wait_for($viewer, sub { $t->request(jwt('/a', sub => $viewer))->{code} == 403 });
    $t->verdict_is(jwt('/a', sub => $viewer), 'revoked', "$viewer is revoked");
}
$t->stop;

done_testing;
