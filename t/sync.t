#!/usr/bin/env perl

# signed-urls sync and revoke --redis: two nginx on one Redis, and all that can befall them.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sign;
use SignedUrls::Sync;

my $STREAM = 'signed-urls:revocations';

# A server that has stopped answering. The timeout runs while the other tests do.
my ($frozen, $patient) = (SignedUrls::Redis->new->start, machine());
start_sync($patient, $frozen->url);
says($patient, qr/up to date/, 'sync says when it has caught up');
kill STOP => $frozen->pid;
my $hasty = machine();
spawn({ output => $hasty->dir . '/sync.log' }, command($hasty, 'revoke'), '--redis', $frozen->url, qw(--viewer a));

my $redis = SignedUrls::Redis->new->start;
my @fleet = my ($near, $far) = map { machine()->serve('/a') } 1, 2;
$_->start('add_header X-Link $signed_urls_link always; server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; }') for @fleet;
start_sync($_, $redis->url) for @fleet;

my $end   = time + 900;
my @links = map { cloudflare(path => '/a', expires => $end + $_) } 0 .. 6;
my @ids   = map { $near->request($_)->{'x-link'} } @links;
sub revoke { return run(command($near, 'revoke'), '--redis', $redis->url, @_) }

sub holds_on_both {
    my ($number, $name) = @_;
    for my $t (@fleet) {
        wait_for($name, sub { $t->request($links[$number])->{code} == 403 });
        $t->verdict_is($links[$number], 'revoked', $name);
    }
    return;
}

is revoke($links[0])->{out}, join('', map {"$_: link $ids[0] $end\n"} $near->dir . '/list', 'Redis at 127.0.0.1:' . $redis->port), 'revoke says where it wrote';
is $redis->entries, "kind link id $ids[0] until $end", "the stream's fields";
holds_on_both(0, 'a revocation holds on both');
$redis->add('*', note => 'by the application', id => $ids[1], kind => 'link');
holds_on_both(1, "so does an application's XADD");
is list($_), "link $ids[0] $end\nlink $ids[1]\n", 'each once' for @fleet;

$redis->stop;
says($_, qr/^error: cannot read Redis at .* the list stays/m, 'Redis is killed') for @fleet;
my $alone = revoke(qw(--viewer local));
like "$alone->{exit} $alone->{out}$alone->{err}", qr/^2 \S+list: viewer local\nerror: cannot add to Redis at .*refused/, 'revoke fails, but writes its own list';
$redis->start;
says($_, qr/stays as it is\n.*up to date/, 'it comes back empty') for @fleet;
holds_on_both($_, 'nothing is un-revoked') for 0, 1;
$redis->add('5-1', kind => 'link', id => $ids[1]);
$redis->add('5-2', kind => 'link', id => $ids[2]);
holds_on_both(2, 'it is refilled, with lower ids');

# Each time, the stream is replaced at once, under a connection that stays.
for ([3, '1-1', '1-2', 'lower ids'], [4, '1-1', '1-2', 'the same ids'], [5, '1-1', '9-1', 'ids on both sides of the last']) {
    my ($number, $first, $second, $name) = @$_;
    $redis->call('XADD', 'next', $first, kind => 'link', id => $ids[$number]);
    $redis->call('XADD', 'next', $second, kind => 'viewer', id => "last-$number");
    $redis->call('RENAME', 'next', $STREAM);
    holds_on_both($number, "a new stream with $name");
}

my @faulty = map { $redis->add('*', @$_) } [other => 1], [kind => 'link', id => $links[6]], [kind => 'viewer'], [kind => 'viewer', id => 'x', until => 'soon'],
    map { [kind => 'viewer', id => 'x', until => $_] } 86_400, 20_270_101;
$redis->add('*', kind => 'viewer', @$_) for [id => "a b\nlink $ids[6]"], [id => 'v' x 9000], [id => 'over', until => 1_500_000_000], [id => 'longer', until => $end],
    [id => 'longer', until => $end - 1], [id => 'longer', until => $end + 1], [id => 'empty', until => ''];
gets($_, 'viewer empty') for @fleet;
is_deeply [(entries($far))[-5 .. -1]], ["viewer a%20b%0Alink%20$ids[6]", 'viewer ' . 'v' x 255, "viewer longer $end", 'viewer longer ' . ($end + 1), 'viewer empty'],
    "a user's text stays one word, and only a later time is added";
is_deeply [said($far) =~ /^warning: the stream's entry (\S+) revokes nothing: \w/mg], \@faulty, 'faulty entries are named';
unlike said($far), qr/mac=/, 'and not quoted';

sub stamp { return join ' ', (Time::HiRes::stat($_[0]->dir . '/list'))[1, 7, 9] }
my $stamp = stamp($far);
end($far->{sync});
start_sync($far, $redis->url);
says($far, qr/up to date/, 'sync restarts');
is stamp($far), $stamp, 'and with nothing new, leaves the file alone';

my $mistake = $redis->add('*', kind => 'link', id => $ids[6]);
holds_on_both(6, 'a mistake');
succeed('sed', '-i', "/$ids[6]/d", $far->dir . '/list');
gets($far, "link $ids[6]", 'a line comes back while the stream has it');
says($far, qr/come back\n(?s:.*)up to date/, 'with a warning');
$redis->call('XDEL', $STREAM, $mistake);
succeed('sed', '-i', "/$ids[6]/d", $_->dir . '/list') for @fleet;
for my $t (@fleet) {
    wait_for('the link to work again', sub { $t->request($links[6])->{code} == 200 });
    $t->verdict_is($links[6], 'valid', 'XDEL first, and it is taken back');
}

# Once this is there, sync has seen that edit too.
$redis->add('*', kind => 'viewer', id => 'after-the-edit');
gets($far, 'viewer after-the-edit');
my @listed = sort { $a cmp $b } grep { !/longer $end/ } entries($far);
unlink $far->dir . '/list';
gets($far, 'viewer empty');
is_deeply [sort { $a cmp $b } entries($far)], \@listed, 'a deleted list comes back, with what Redis has lost';

# Long-expired entries keep coming, so that sync replaces the file while the others write it. sync
# drops nothing in its first ten minutes, so its clock runs fast here.
end($near->{sync});
start_sync($near, $redis->url, fake_clock('FAKETIME=+0 x1000'));
local $ENV{OLD_LINK} = cloudflare(path => '/a', expires => 1_500_000_000);
my @writers = map {
    spawn(qw(sh -c), 'for n in $(seq 25); do "$@" --viewer "$0-$n"; "$@" "$OLD_LINK"; sleep 0.1; done; "$@" --viewer "$0-done"',
        $_, command($near, 'revoke'), $_ eq 'local' ? () : ('--redis', $redis->url))
} qw(local shared);
$redis->add_viewers('bulk', 5000);
gets($near, "viewer $_-done") for qw(local shared);
gets($far, 'viewer shared-done');
says($near, qr/^dropped/m, 'sync has replaced the file');
is_deeply [list($near) =~ /^viewer $_-(\d+)$/mg], [1 .. ($_ eq 'bulk' ? 5000 : 25)], "revoke and sync at once: all of $_, once" for qw(local shared bulk);
holds_on_both($_, 'and the old ones still hold') for 0, 5;
end($_->{sync}) for @fleet;
$_->stop for @fleet;

$redis->call('DEL', $STREAM);
$redis->add_viewers('many', 60_000);
my $killed = machine();
for (1 .. 3) {
    my $size = -s $killed->dir . '/list';
    start_sync($killed, $redis->url);
    my $deadline = time + 120;
    1 while -s $killed->dir . '/list' == $size && said($killed) !~ /up to date/ && time < $deadline;
    end($killed->{sync});
    my %unwritten = map { ("viewer many-$_" => 1) } 1 .. 60_000;
    ok !(grep { !delete $unwritten{$_} } entries($killed)) && list($killed) =~ /[\n ]\z/, 'killed while it writes, it leaves whole lines';
}
start_sync($killed, $redis->url);
wait_for('sync to catch up', sub { said($killed) =~ /up to date/ });
ok join(' ', sort { $a cmp $b } entries($killed)) eq join(' ', sort { $a cmp $b } map {"viewer many-$_"} 1 .. 60_000), 'and then adds the rest';
end($killed->{sync});

$redis->call('DEL', $STREAM);
$redis->add_viewers('full', 100);
my $full = machine();
start_sync($full, $redis->url, qw(prlimit --fsize=1000:unlimited));
says($full, qr/^error: cannot add to \S+: the disk is full/m, 'a full disk');
like list($full), qr/\A(?:viewer full-\d+\n){60,70}\z/, 'leaves whole lines';
$redis->call('DEL', $STREAM);
succeed(qw(prlimit --fsize=unlimited --pid), $full->{sync});
gets($full, 'viewer full-100');
is_deeply [entries($full)], [map {"viewer full-$_"} 1 .. 100], 'with room again, nothing is lost, though Redis has lost it';
end($full->{sync});
$redis->stop;

for my $encoding (qw(UTF-8 UTF-16LE UTF-16BE)) {
    my $kept = "# \x{4e0a} why\r\n\r\nviewer a\r\nnonsense 5\r\nviewer b 1500000000 # a note\r\nviewer c $end\r\nviewer mistake 86400\r\n";
    my $t    = machine()->write(real => encode($encoding, "\x{FEFF}viewer gone 1500000005\r\n${kept}link $ids[0] 1500000006\r\nviewer gone 1500000007"));
    my $real = $t->dir . '/real';
    unlink $t->dir . '/list';
    symlink 'real', $t->dir . '/list';
    chmod 0640, $real;
    chown 1, 2, $real if $> == 0;
    my @access = (stat $real)[2, 4, 5];
    start_sync($t, $redis->url, fake_clock('FAKETIME=+0 x5000'));
    says($t, qr/^dropped/m, "$encoding: what is over is dropped, with Redis down too");
    is slurp($real), encode($encoding, "\x{FEFF}$kept"), "$encoding: every other byte stays";
    is_deeply [readlink($t->dir . '/list'), (stat $real)[2, 4, 5]], ['real', @access], "$encoding: and the link, mode and owner";
    end($t->{sync});
}

my $t = machine();
my ($dir, $tls) = ($t->dir, $t->port('tls'));
my @new_key = qw(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes);
succeed(@new_key, '-subj', "/CN=$_", '-keyout', "$dir/$_.key", '-out', "$dir/$_.crt") for qw(ca stranger);
succeed(@new_key, qw(-subj /CN=redis -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE),
    '-CA', "$dir/ca.crt", '-CAkey', "$dir/ca.key", '-keyout', "$dir/tls.key", '-out', "$dir/tls.crt");
my $guarded = SignedUrls::Redis->new(password => 'hush/hush@1',
    flags => ['--tls-port', $tls, '--tls-cert-file', "$dir/tls.crt", '--tls-key-file', "$dir/tls.key", qw(--tls-auth-clients no)])->start;
# This is the ACL that 0.2.0 documented. t/sync-backlog.t has today's.
$guarded->call(qw(ACL SETUSER edge on >hush-edge), "~$STREAM", qw(+xread +xrange +xadd));
my ($password, $host) = (escape('hush/hush@1'), '127.0.0.1:' . $guarded->port);
local $ENV{SSL_CERT_FILE} = "$dir/ca.crt";
my %ways = (password => "redis://:$password\@$host", user => "redis://edge:hush-edge\@$host", database => "redis://:$password\@$host/3",
    resp3 => "redis://:$password\@$host?protocol=resp3", tls => "rediss://:$password\@127.0.0.1:$tls", socket => 'unix://' . $guarded->path . "?pass=$password");
for my $way (sort keys %ways) {
    my $other = machine();
    start_sync($other, $ways{$way});
    local $ENV{SIGNED_URLS_REDIS} = $ways{$way};
    my $out = succeed(command($t, 'revoke'), '--viewer', $way);
    gets($other, "viewer $way", "by $way, from SIGNED_URLS_REDIS");
    unlike $out . said($other) . succeed($COMMAND, qw(sync --help)), qr/hush/, 'and no password is shown';
    end($other->{sync});
}

local $ENV{SSL_CERT_FILE} = "$dir/stranger.crt";
for ([$ways{tls}, qr/certificate/], ["redis://:hush-wrong\@$host", qr/WRONGPASS/], ["redis://$host", qr/NOAUTH|Authentication required/],
    ["redis://:hush/hush\@$host", qr/percent-encode/], ["redis://$host?hush\@$host", qr/percent-encode/]) {
    my $result = run(command($t, 'revoke'), '--redis', $_->[0], qw(--viewer a));
    like "$result->{exit} $result->{err}", qr/^2 error: (?!.*hush).*$_->[1]/, "refused with its cause: $_->[1]";
}
like run(command($t, 'sync'))->{err}, qr/give --redis URL/, 'sync needs a Redis';
unlink "$dir/list";
mkdir "$dir/list";
my $half = run(command($t, 'revoke'), '--redis', $ways{password}, qw(--viewer half));
like "$half->{exit} $half->{out}$half->{err}", qr/^2 Redis at \S+ viewer half\nerror: cannot add to \S+list/, 'the stream is written though the file cannot be';

says($_, qr/Redis at \S+ no answer within 5 seconds/, 'a silent server is given up') for $patient, $hasty;
kill CONT => $frozen->pid;
$frozen->add('*', kind => 'viewer', id => 'thawed');
gets($patient, 'viewer thawed', 'and followed again when it answers');

done_testing;
