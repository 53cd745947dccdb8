#!/usr/bin/env perl

# Under maxStreams a viewer's newest streams play, over all workers, rules and carriers.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use JSON::PP;
use Test::More;

use SignedUrls::Counts;
use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my @CARRIERS = qw(cookie path playlist);
my $t        = SignedUrls::Nginx->new(main => 'worker_processes 4;')->write('policy.yaml' => <<"END");
tenant: \$http_x_tenant
default: &one
  { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, maxStreams: 1, maxClients: 3, idleTimeout: 3600, session: { secret: session-secret } }
exceptions:
  - { <<: *one, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *one, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
  - { <<: *one, path: /two/, maxStreams: 2 }
  - { <<: *one, path: /idle/, idleTimeout: 2, maxClients: 1 }
  - { <<: *one, path: /chain/, fallback: { algorithm: allow } }
END
$t->write(map { ("html/$_/main.m3u8" => "#EXTM3U\n#EXTINF:4,\n1.ts\n", "html/$_/1.ts" => 'segment') } @CARRIERS, qw(two idle chain monitor));
$t->start($ZONE . counting_server('location /monitor/ { signed_urls monitor; }'));

# Opens a new link's playlist. Returns the link, and the request for a segment.
sub start {
    my ($folder, $viewer, $tenant) = @_;
    my ($link, @tenant) = (new_link("/$folder/main.m3u8", sub => $viewer), headers => ['X-Tenant: ' . ($tenant // 'a')]);
    my $first   = $t->request($link, from => '192.0.2.1', @tenant);
    my @segment = $folder eq 'path' ? $first->{location} =~ s/main\.m3u8/1.ts/r
        : $folder eq 'playlist' ? '/playlist/' . ($first->{body} =~ /^(1\.ts.*)/m)[0] : ("/$folder/1.ts", cookie => cookie_of($first));
    return { link => [$link, @tenant], segment => [@segment, @tenant] };
}

# The status of a segment of each stream in turn.
sub play { my (@streams) = @_; return join ' ', map { outcomes($t, $_->{segment}, 1) =~ s/too_many_streams/stopped/r } @streams }

# These streams need ten seconds, so they start first.
my @three   = map { start('two', 'family') } 1 .. 3;
my $started = time;
my ($television, @channels) = map { start('two', 'zapper') } 1 .. 20;

for my $carrier (@CARRIERS) {
    my $old = start($carrier, "ann-$carrier");
    is outcomes($t, $old->{segment}, 1, 2), 'valid valid', "$carrier: a stream plays, from a new address too";
    my $new = start($carrier, "ann-$carrier");
    is play($old, $new, $old), 'stopped valid stopped', 'a newer one stops it';
    is outcome($t, $old->{link}), '403 too_many_streams', 'and opening its link again does not make it new';
}
like $t->log, qr/refused: too_many_streams \(the viewer is playing as many newer streams as maxStreams allows\)/, 'the log says why';

is play(map { start($_, 'bob') } @CARRIERS),                 'stopped stopped valid', 'the limit is for the whole policy';
is play(start('cookie', 'cat'), start('cookie', 'dan')),     'valid valid',           'each viewer has a limit';
is play(map { start('cookie', 'eve', $_) } qw(a b)),         'valid valid',           'and so has each tenant';
is play(start('cookie', 'fay'), start('two', 'fay')),        'valid valid',           'the newest stream can raise the limit';
is play(start('two', 'gus'), start('cookie', 'gus')),        'stopped valid',         'or lower it';
is play(map { start('chain', 'hal') } 1 .. 2),               'stopped valid',         'no fallback is tried';
is outcome($t, (map { start('monitor', 'ida') } 1 .. 2)[0]{segment}), '200 too_many_streams', 'monitor counts, and refuses nobody';
is outcome($t, [new_link('/cookie/main.m3u8'), headers => ['X-Tenant: a']]), '403 malformed', 'a link must name its viewer';

my $playing = start('cookie', 'joe');
is outcome($t, [new_link('/cookie/main.m3u8', sub => 'joe'), headers => ['X-Tenant: a']], 1, method => 'HEAD'), '200 valid', 'a HEAD passes';
is play($playing), 'valid', 'and starts no stream';

outcome($t, [new_link('/cookie/main.m3u8', sub => 'joe'), headers => ['X-Tenant: a']], 1, method => 'OPTIONS');
is play($playing), 'stopped', 'any other method does, since an upstream may send content for it';

my ($older, $newer) = map { start('idle', 'kim') } 1 .. 2;
becomes($t, [@{ $older->{segment} }, from => '192.0.2.1'], 'valid', 'a stopped stream plays again once the newer one is silent');
is play($newer), 'valid', 'which may come back';
becomes($t, [@{ $newer->{segment} }, from => '192.0.2.2'], 'valid', 'idleTimeout frees a silent address too');

wait_for('ten seconds', sub { time > $started + 12 });
is play(@three[0, 2, 0]),           'valid valid valid',   'the second of three streams does not count while it is silent';
is play(@three[1, 0, 2]),           'valid stopped valid', 'once it goes on, the oldest stops';
is play($channels[-1], $television), 'valid valid',         'changing channels does not stop the television';

my @verify = ($COMMAND, 'verify', '--config', $t->dir . '/policy.yaml', '--state', $t->dir . '/state', '--tenant', 'a', $t->base . $three[0]{link}[0]);
my $report = run(@verify)->{out};
like $report, qr/^status +too_many_streams/m,                                                           'verify --state judges by the streams';
like $report, qr/^streams +3 of 2\n(  stream +link [0-9a-f]{16}\.\.\., started .*\n){2}  stream +this link/m, 'and lists them';
like $report, qr/^addresses +1 of 3; give --client-ip.*\n  address +192\.0\.2\.1$/m,                     'and the addresses';
my $json = decode_json(run(@verify, '--json')->{out});
is_deeply [scalar @{ $json->{streams} }, $json->{addresses}], [3, ['192.0.2.1']], 'in JSON too';

ok $t->reload, 'a reload';
is play(@three), 'stopped valid valid', 'keeps the order';
$t->stop;
$t->write('error.log' => '')->start;
is play(@three), 'stopped valid valid', 'and so does a restart';
$t->stop;

$t->write('error.log' => '')->start(counting_server(''));
my @streams = map { start('cookie', 'lee') } 1 .. 2;
ok $t->reload, 'without a state file';
is play(@streams), 'stopped valid', 'streams are counted in memory, through a reload';
$t->stop;

my $session = 'session: { secret: session-secret }';
for (["maxStreams: 1, $session", qr/\[emerg\].*maxStreams: needs viewer/], ['maxStreams: 1, viewer: sub', qr/\[emerg\].*maxStreams: needs session/],
    ["maxStreams: 65, viewer: sub, $session", qr/\[emerg\].*maxStreams: .*64/], ["maxStreams: 1, viewer: sub, $session", qr/\[warn\].*maxStreams: .*set maxClients too/],
    ['idleTimeout: 5', qr/\[warn\].*idleTimeout: .*without maxStreams or maxClients/]) {
    my ($options, $message) = @$_;
    $t->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET, $options }");
    like(($t->check(counting_server('')))[1], $message, $options);
}
done_testing;
