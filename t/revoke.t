#!/usr/bin/env perl

# signed-urls revoke: what it finds in a URL, and how it writes the list.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(hmac_sha256);
use Encode qw(encode);
use Fcntl qw(:flock);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

delete $ENV{SIGNED_URLS_REDIS};
my $t = SignedUrls::Nginx->new->write('revoked.txt' => '', 'policy.yaml' => <<'END', map { ("html/$_/a/main.m3u8" => "#EXTM3U\n#EXTINF:4,\n1.ts\n") } qw(cookie path playlist));
revocations: revoked.txt
default: &link { algorithm: cloudflare, secret: right-secret, leeway: 7 }
exceptions:
  - { path: /open/, algorithm: allow }
  - { path: /bound/, algorithm: cdn77, type: QUERY, bindClientIp: true, secret: right-secret }
  - { path: /jwt/, algorithm: jwt, secret: a-secret-of-thirty-two-bytes-or-more, viewer: sub, from: [header], pathClaim: false }
  - { <<: *link, path: /cookie/, session: { secret: session-secret, carrier: cookie } }
  - { <<: *link, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *link, path: /playlist/, session: { secret: session-secret, carrier: playlist } }
END
$t->serve(qw(/a /b /bound/a /jwt/a), map {"/$_/a/1.ts"} qw(cookie path playlist));
$t->start('add_header X-Link $signed_urls_link always; server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }');
my ($dir, $base, $end) = ($t->dir, $t->base, time + 600);

sub revoke { return run($COMMAND, 'revoke', '--config', "$dir/policy.yaml", @_) }
sub id_of  { return $t->request(@_)->{'x-link'} }

sub becomes_revoked {
    my ($request, $name) = @_;
    wait_for($name, sub { $t->request(ref $request ? @$request : $request)->{code} == 403 });
    return $t->verdict_is($request, 'revoked', $name);
}

my ($one, $two, $three, $four, $spared) = map { cloudflare(path => '/a', expires => $end + $_) } 0 .. 4;
my $line = 'link ' . id_of($one) . ' ' . ($end + 7);
is_deeply revoke("$base$one"), { exit => 0, out => "$dir/revoked.txt: $line\n", err => '' }, 'a link: its id, and its end with the leeway';
is slurp("$dir/revoked.txt"), "$line\n", 'is what is written';
becomes_revoked($one, 'and nginx refuses it');
is revoke($one)->{exit}, 0, 'a revoked link still has its id';
like revoke($two, $three, $two)->{out}, qr/\A(.*: link \w{24} \d+\n){2}\z/, 'several, each once';
becomes_revoked($_, 'and all hold') for $two, $three;
like revoke('--link', uc id_of($four))->{out}, qr/: link [0-9a-f]{24}\n\z/, '--link is for good';
becomes_revoked($four, 'and holds');

my $bound = cdn77_query(path => '/bound/a', ip => '127.0.0.1');
is revoke($bound)->{exit}, 2, 'a bound link has no id without its address';
is revoke('--client-ip', '127.0.0.1', $bound)->{exit}, 0, "and has one with verify's flag";
becomes_revoked($bound, 'which holds');

my $old = revoke(cloudflare(path => '/a', expires => 1_000_000_000));
like "$old->{exit} $old->{out}$old->{err}", qr/^0 .* 1000000007\nwarning: URL 1: .* over already/, 'an expired link';
like revoke('--until', $end + 900, $one)->{out}, qr/ ${\ ($end + 900)}\n/, '--until comes before what a URL says';
like revoke('--until', $end - 300, $one)->{err}, qr/^warning: URL 1: .* will work again/, 'with a warning if it is too soon';

# Starts a session, and returns the request for a segment.
sub watch {
    my ($carrier, $link) = @_;
    my $response = $t->request($link);
    return ['/cookie/a/1.ts', cookie => cookie_of($response)] if $carrier eq 'cookie';
    return [$response->{location} =~ s/main\.m3u8.*/1.ts/r] if $carrier eq 'path';
    return ['/playlist/a/' . ($response->{body} =~ /^(1\.ts\S+)/m)[0]];
}

for my $carrier (qw(cookie path playlist)) {
    my ($first, $second) = map { cloudflare(path => "/$carrier/a/main.m3u8", expires => $end + $_) } 0, 1;
    my ($segment, $other) = map { watch($carrier, $_) } $first, $second;
    $t->verdict_is($segment, 'valid', "$carrier: a session");
    my ($target, %with) = @$segment;
    my $id = id_of($first);
    my ($until) = revoke(($with{cookie} ? ('--cookie', $with{cookie}) : ()), "$base$target")->{out} =~ /: link $id (\d+)$/;
    cmp_ok $until, '>=', $end + ($carrier eq 'cookie' ? 86_400 : 21_600), "$carrier: its grant gives the link's id, for as long as any session lasts";
    becomes_revoked($_, "$carrier: the session and its link end") for $segment, $first;
    $t->verdict_is($other, 'valid', "$carrier: another goes on");
    revoke("$base$second");
    becomes_revoked($other, "$carrier: until its link is revoked");
}

# Within the leeway, so that it expires while the other tests run.
my ($expiring, $outliving);
wait_for('a session', sub { ($outliving = watch(cookie => $expiring = cloudflare(path => '/cookie/a/main.m3u8', expires => time - 5)))->[2] });

sub jwt_for {
    my $signed = join '.', map { unpadded($_) } '{"alg":"HS256"}', qq({"sub":"$_[0]","exp":$end});
    return ['/jwt/a', headers => ["Authorization: Bearer $signed." . unpadded(hmac_sha256($signed, 'a-secret-of-thirty-two-bytes-or-more'))]];
}
$t->verdict_is(jwt_for('ann #1'), 'valid', 'a viewer');
like revoke('--viewer', 'ann #1', '--until', $end)->{out}, qr/: viewer ann%20%231 $end\n\z/, '--viewer writes one word';
becomes_revoked(jwt_for('ann #1'), 'which holds');
$t->verdict_is(jwt_for('ann'), 'valid', 'for nobody else');
like revoke('--viewer', "x\nviewer ann")->{out}, qr/\A.*: viewer x%0Aviewer%20ann\n\z/, 'on one line';

my $before = slurp("$dir/revoked.txt");
for (
    [['/a'],                                             qr/URL 2: found no link's id in it: it is missing/],
    [['/open/a'],                                        qr/URL 2: found no link's id in it: it is open/],
    [[cloudflare(path => '/a', secret => 'wrong')],      qr/URL 2: .* bad_signature/],
    [['a.mp4'],                                          qr/URL 2: a URL must start with/],
    [['--link', 'abc'],                                  qr/--link 1: a link's id is 24 hex digits/],
    [['--viewer', ''],                                   qr/--viewer 1: the viewer's id is missing/],
    [['--until', 3600],                                  qr/--until is in the past/],
    [['--until', 20_270_101],                            qr/--until is in the past; .* not a duration or a date/],
    [['--redis', 'http://127.0.0.1'],                    qr/--redis must be redis:/],
) {
    my $result = revoke($spared, @{ $_->[0] });
    like "$result->{exit} $result->{out}$result->{err}", qr/^2 error: $_->[1]/, "refused: @{ $_->[0] }";
}
is revoke()->{exit}, 2, 'refused: nothing to revoke';
is slurp("$dir/revoked.txt"), $before, 'one faulty argument, and nothing is written';
$t->verdict_is($spared, 'valid', 'so that link still works');

# From here on, a list that nginx does not follow.
my $list = "$dir/lists/list";
$t->write('lists/policy.yaml' => "revocations: list\ndefault: { algorithm: cloudflare, secretEnv: NOT_SET_KEY }", 'none.yaml' => 'default: { algorithm: deny }');
my @revoke = ($COMMAND, 'revoke', '--config', "$dir/lists/policy.yaml");
like run($COMMAND, 'revoke', '--config', "$dir/none.yaml", qw(--viewer a))->{err}, qr/names no list; add "revocations: FILE"/, 'a policy with no list';
like run(@revoke, $one)->{err}, qr/NOT_SET_KEY is not set/, "a URL needs the policy's secret";
succeed(qw(sh -c), 'umask 077; exec "$@"', 'sh', @revoke, qw(--viewer a));
is sprintf('%o %s', (stat $list)[2] & oct 777, slurp($list) =~ s/^#.*\n//mgr), "644 viewer a\n", 'an id does not; a missing list is created, for all to read';

sub after_revoking {
    $t->write('lists/list' => $_[0]);
    succeed(@revoke, qw(--viewer b));
    return slurp($list);
}
is after_revoking('viewer a'), "viewer a\nviewer b\n", 'an unfinished line is ended';
is after_revoking("# no end"), "# no end\nviewer b\n", 'a comment too';
for my $encoding (qw(UTF-8 UTF-16LE UTF-16BE)) {
    is after_revoking(encode($encoding, "\x{FEFF}# \x{e9}\r\nviewer a$_")), encode($encoding, "\x{FEFF}# \x{e9}\r\nviewer a\r\nviewer b\r\n"), "$encoding, with a BOM and CRLF"
        for '', "\r\n";
}

unlink $list;
symlink 'real', $list;
succeed(@revoke, qw(--viewer a));
chmod 0640, "$dir/lists/real";
succeed(@revoke, qw(--viewer b));
is sprintf('%s %o %s', readlink $list, (stat $list)[2] & oct 777, slurp($list) =~ s/^#.*\n//mgr), "real 640 viewer a\nviewer b\n", 'a symbolic link and a mode stay';
unlink $list;
mkdir $list;
like run(@revoke, qw(--viewer a))->{err}, qr/cannot add to \Q$list\E: it is not a file/, 'a directory';
rmdir $list;

# The limit falls in the second line's viewer, and then in its time.
my $padding = '#' x 999 . "\n";
for my $room (30, 42) {
    $t->write('lists/list' => $padding);
    my $result = run('prlimit', '--fsize=' . (1000 + $room), @revoke, qw(--viewer a --viewer bob-the-second --until), $end);
    like "$result->{exit} $result->{out}$result->{err}", qr/^2 error: cannot add to \Q$list\E: the disk is full/, 'a full disk';
    is slurp($list), "${padding}viewer a $end\n", 'leaves whole lines';
}

$t->write('lists/list' => '');
succeed(@revoke, map { ('--viewer', "viewer-$_") } 1 .. 2000);
my $text = slurp($list);
is_deeply [grep { substr($text, $_ * 4096 - 1, 2) !~ /^(?:\n| \n)/ } 1 .. length($text) / 4096], [], 'no entry lies across a page, where a write may be cut';
is_deeply [$text =~ /^viewer viewer-(\d+)$/mg], [1 .. 2000], 'and all are there';

$t->write('lists/list' => "\n" x 11_999_999);
is run(@revoke, qw(--viewer a))->{exit}, 0, 'the last line that a list may have';
like run(@revoke, qw(--viewer b))->{err}, qr/more than 12,000,000 lines/, 'and no more';
is -s $list, 12_000_008, 'is written';
$t->write('lists/list' => '');
truncate $list, 2**30 - 3;
like run(@revoke, qw(--viewer b))->{err}, qr/more than 1 GiB/, 'nor a byte too many';

$t->write('lists/list' => "viewer old\n", 'lists/new' => "viewer new\n");
open my $held, '<', $list or die "$list: $!";
flock $held, LOCK_EX or die "flock: $!";
my $waiter = spawn({ output => "$dir/waiter" }, @revoke, qw(--viewer late));
wait_for('revoke to sleep', sub { slurp("/proc/$waiter/stat") =~ /\(signed-urls\) S/ || -s "$dir/waiter" });
is slurp($list), "viewer old\n", 'a writer waits for the lock';
rename "$dir/lists/new", $list;
close $held;
wait_for('revoke to end', sub { -s "$dir/waiter" });
is slurp($list), "viewer new\nviewer late\n", 'and then writes the file that has been renamed over it';

wait_for('the link to expire', sub { $t->request($expiring)->{'x-status'} eq 'expired' });
$t->verdict_is($outliving, 'valid', 'a session outlives its link');
is revoke("$base$expiring")->{err}, '', 'the expired link is taken';
becomes_revoked($outliving, 'and its session ends');

$t->stop;
done_testing;
