#!/usr/bin/env perl

# The state file keeps uses through every way of stopping nginx, and a faulty or full one fails closed.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Fcntl qw(LOCK_SH);
use Test::More;

use SignedUrls::Counts;
use SignedUrls::Leaks;
use SignedUrls::Nginx;

my $POLICY = <<"END";
default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub, maxUses: 1 }
exceptions: [{ path: /clients/, algorithm: jwt, secret: $JWT_SECRET, maxClients: 1 }]
END
my $SERVER = counting_server('signed_urls_log_level info; location / { empty_gif; }');

sub new_nginx { my (@options) = @_; return SignedUrls::Nginx->new(main => 'worker_processes 2;', @options)->write('policy.yaml' => $POLICY) }

sub used_link {
    my ($t) = @_;
    my $link = new_link('/a');
    outcome($t, $link) eq '200 valid' or die 'a new link was refused';
    return $link;
}

my $t     = new_nginx(expected => 'exited on signal 9');
my $state = $t->dir . '/state';
for (['', qr/policy\.yaml: maxUses: .* needs a line such as "signed_urls_zone 16m state=/], ['signed_urls_zone 1m stat=a;', qr/takes only "state=FILE"/],
    ['signed_urls_zone 1m state=;', qr/takes only "state=FILE"/], ['signed_urls_zone 1m state=missing/a;', qr/must name a file in an existing directory/],
    ['signed_urls_zone 1m state=%%DIR%%;', qr/must name a file in an existing directory/]) {
    like(($t->check($_->[0] . $SERVER))[1], qr/\[emerg\].*$_->[1]/, "'$_->[0]' is an error");
}
ok(($t->check($ZONE . $SERVER))[0], 'nginx -t passes');
ok !-e $state, 'and creates no file';

$t->start;
is sprintf('%o %d', (stat $state)[2] & oct 777, -s $state), '600 1048576', 'nginx creates it with mode 0600';
my ($link, $owned) = (used_link($t), new_link('/clients/a'));
outcome($t, $owned);

sub counts_are_kept {
    my ($name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return is outcomes($t, $link, 2, 1) . ' ' . outcomes($t, $owned, 2, 1), 'used_up valid too_many_clients valid', $name;
}

# Starts nginx again, with an empty log so that the workers of the last run are not mistaken for its own.
sub restart {
    my ($zone) = @_;
    $t->stop if $t->pid;
    return $t->write('error.log' => '')->start(($zone // $ZONE) . $SERVER);
}

$t->reload;
counts_are_kept('the counts survive a reload');
kill_workers($t);
counts_are_kept('killed workers');
restart();
counts_are_kept('a restart');
$link = used_link($t);
kill KILL => $t->pid, $t->workers;
$t->quit;
wait_for('the workers to die', sub { !eval { $t->connect } });
restart();
counts_are_kept('and a crash');

# The machine's number is the seventh word. A copy of the file must not count under the same one.
sub machine_number { return unpack 'x48 H16', slurp($state) }
open my $as_sync, '<', $state or die "$state: $!";
flock $as_sync, LOCK_SH or die "flock: $!";
my $number = machine_number();
$t->reload;
is machine_number(), $number, "a reload keeps the machine's number";
restart();
isnt machine_number(), $number, 'and a start draws a new one, even while sync has the file';
close $as_sync;

$t->stop;
my $content = slurp($state);
ok(($t->check("signed_urls_zone 2m state=state; $SERVER"))[0], 'nginx -t with another size');
ok slurp($state) eq $content, 'changes no byte of the file';

restart();
$t->configure("signed_urls_zone 2m state=state; $SERVER")->reload;
like $t->log, qr/\[warn\].*the state file \S+ keeps its size of 1024k: it is in use/, 'a reload cannot change the size';
counts_are_kept('and keeps the counts');
restart('signed_urls_zone 2m state=state;');
is sprintf('%o %d', (stat $state)[2] & oct 777, -s $state), '600 2097152', 'a restart does change it';
counts_are_kept('and keeps the counts');

# The program takes the lock as a worker does, and keeps it until it is killed.
my $holder = spawn({ output => $t->dir . '/holder.log' }, 'python3', '-uc',
    'import fcntl, sys, time; file = open(sys.argv[1], "r+"); fcntl.lockf(file, fcntl.LOCK_EX); print("locked"); time.sleep(600)', $state);
wait_for('the lock', sub { slurp($t->dir . '/holder.log') =~ /locked/ });
is outcome($t, new_link('/a')), '503 unavailable', 'while a stopped process has the lock, a new use gets 503';
like $t->log, qr/\[error\].*refused: unavailable \(another process has held the lock/, 'the log says why, whatever signed_urls_log_level is';
is outcome($t, $owned), '200 valid', 'a known address needs no lock';
end($holder);
is outcome($t, new_link('/a')), '200 valid', 'the kernel frees the lock of a process that dies';
$t->stop;

$content = slurp($state);
sub changed { my ($at, $bytes) = @_; my $copy = $content; substr $copy, $at, length $bytes, $bytes; return $copy }
sub write_state { my ($bytes) = @_; unlink $state; return append($t, 'state', $bytes) }

for (['a damaged header', changed(0, 'garbage!'), 'it is damaged, or is not a state file'], ['a zeroed sector', changed(51_200, "\0" x 512), 'it is damaged: a checksum is wrong'],
    ['a truncated file', substr($content, 0, 100_000), 'it is damaged: it has been truncated'], ['an empty file', '', 'it is damaged: it has been truncated'],
    ['a newer file', changed(8, pack 'Q', 2), 'it has format version 2, so it is damaged or from a newer release']) {
    my ($name, $bytes, $cause) = @$_;
    write_state($bytes);
    my $message = qr/the state file \S+ cannot be used: \Q$cause\E.*; links under maxUses get 503 until you remove the file/;
    my ($passed, $said) = $t->check($ZONE . $SERVER);
    ok $passed, "$name: nginx -t passes";
    like $said, $message, 'with a warning';
    restart();
    like $t->log, $message, 'nginx starts, and logs it';
    is outcome($t, new_link('/a')),               '503 unavailable',        'a link under maxUses gets 503';
    is outcomes($t, new_link('/clients/a'), 1, 2), 'valid too_many_clients', 'addresses are counted in memory';
    is metrics($t)->{state_file_faults},          1,                        'the metric shows it';
    ok slurp($state) eq $bytes, 'the file is left as it is';
    $t->stop;
}
restart();
is outcome($t, new_link('/a', exp => time - 5)), '403 expired', 'an expired link is not told to try again';
unlink $state;
$t->reload;
is outcomes($t, new_link('/a'), 1, 2), 'valid used_up', 'once the file is removed, a reload makes a new one';
is metrics($t)->{state_file_faults},   0,               'and the metric clears';

unlink $state;
wait_for('the log line', sub { outcome($t, new_link('/a')) eq '200 valid' && $t->log =~ /removed/ });
like $t->log, qr/\[error\].*the state file \S+ has been removed or replaced; nginx goes on counting/, 'a file that is removed under a running nginx is logged';
$t->reload;

# These workers have not used the file yet, so they check its size first.
$t->{expected} = 'it has been truncated';
truncate $state, 0 or die "truncate: $!";
is outcome($t, new_link('/a')), '503 unavailable', 'a file that is truncated under a running nginx';
like $t->log, qr/\[crit\].*the state file \S+ cannot be used: it is damaged: it has been truncated/, 'is logged';
$t->stop;

unlink $state;
$t->{expected} = undef;
restart('signed_urls_zone 64k state=state;');
my $connection = $t->connect;
my $capacity   = metrics($t)->{zone_capacity};

# Uses new links until one is refused, and returns those that were served.
sub fill {
    my ($viewer) = @_;
    my @served;
    while (@served < 10_000) {
        my $next = new_link('/a', sub => $viewer // 'viewer-' . @served);
        last if $connection->request($next, from => '192.0.2.1')->{code} != 200;
        push @served, $next;
    }
    return @served;
}

my @served = fill('greedy');
cmp_ok 2 * @served, '<=', $capacity / 4, "one viewer's uses, of two records each, take at most a quarter of the zone";
like $t->log, qr/\[error\].*refused: unavailable \(the uses of the viewer, link or tenant fill its share/, 'the log says so';
push @served, fill();
cmp_ok 2 * @served, '>', $capacity * 0.7, 'other viewers can use the rest';
like $t->log, qr/\[error\].*refused: unavailable \(signed_urls_zone has no room/, 'until there is no room';
is scalar(grep { $connection->request($_, from => '192.0.2.2')->{'x-status'} ne 'used_up' } @served), 0, 'no use is forgotten';
wait_for('the metric', sub { metrics($t)->{'requests_total{algorithm="jwt",status="unavailable",mode="on"}'} == 2 });
cmp_ok metrics($t)->{zone_records}, '>=', 2 * @served, 'the metrics show how full the zone is';
restart('signed_urls_zone 32k state=state;');
like $t->log, qr/keeps its size of 64k: its counts do not fit in the new size/, 'a smaller size that would lose uses is not taken';
is outcomes($t, $served[0], 2), 'used_up', 'and none is lost';
$t->stop;

# A limit on the size of files stands for a full disk here. scripts/soak fills a real one.
my $full = new_nginx(wrapper => [qw(prlimit --fsize=500000)])->start($ZONE . $SERVER);
like $full->log, qr/the state file \S+ cannot be used: it cannot be created: file too large/, 'nginx starts if it cannot create the file, and logs why';
is outcome($full, new_link('/a')), '503 unavailable', 'a link under maxUses then gets 503';
$full->quit;

my $watched = new_nginx()->write('policy.yaml' => "default: { algorithm: jwt, secret: $JWT_SECRET }");
$watched->start($SERVER =~ s/policy\.yaml/policy.yaml watch/r);
rename_over($watched, 'policy.yaml', $POLICY);
wait_for('the fault', sub { $watched->log =~ /\[error\]/ });
like $watched->log, qr/policy\.yaml: maxUses: .* needs a line such as/, 'a watched policy cannot add maxUses without a state file';
$watched->stop;

done_testing;
