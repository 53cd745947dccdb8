#!/usr/bin/env perl

# The file of revocations is the truth, whatever happens to it and to nginx.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Encode qw(encode);
use Test::More;

use SignedUrls::Leaks;
use SignedUrls::Nginx;

my $POLICY = "{ revocations: revoked, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }";

sub nginx   { my (@options) = @_; return SignedUrls::Nginx->new(@options)->write('policy.yaml' => $POLICY, revoked => "viewer ann\n") }
sub link_of { return jwt('/a', sub => $_[0]) }

my $t    = nginx(main => 'worker_processes 2;', expected => 'exited on signal 9')->start($LIST_SERVER);
my $list = $t->dir . '/revoked';
wait_for('both workers', sub { $t->workers == 2 });

subtest 'each way to change it' => sub {
    my @workers = $t->workers;
    $t->verdict_is(link_of('ann'), 'revoked', 'it holds from the first request');
    append($t, revoked => 'viewer bob');
    revoked_are($t, 'ann bob', 'an appended line, with no line end');
    $t->write(revoked => "viewer ann\nviewer cat");
    revoked_are($t, 'ann cat', 'an edit in place that keeps the size');
    rename_over($t, revoked => "viewer dan\n");
    revoked_are($t, 'dan', 'a file renamed over it');
    for my $name (qw(bob cat)) {
        symlink $t->write($name => "viewer $name\n")->dir . "/$name", "$list.link";
        rename "$list.link", $list;
        revoked_are($t, $name, 'a symbolic link that is swapped');
    }
    $t->write(revoked => '');
    revoked_are($t, '', 'an emptied file');
    append($t, revoked => join '', map {"viewer $_\n"} 1 .. 20_000, 'ann');
    revoked_are($t, 'ann', 'more lines than the table had room for');
    is metrics($t)->{revocations}, 20_001, 'all of them count';
    is_deeply [$t->workers], \@workers, 'with no reload';
};

subtest 'as people save it' => sub {
    my $text  = "# leaked\r\n\r\n  VIEWER\tNAME  \r\nviewer dan # shared it";
    my @forms = (
        [ann => 'CRLF, stray spaces and no last line end', $text],
        [bob => 'a byte-order mark', "\xEF\xBB\xBF" . $text =~ s/.*?(?=VIEWER)//sr],
        [cat => 'UTF-16',            $text, 'UTF-16'],
        [ann => "PowerShell's UTF-16", "\x{FEFF}$text\r\n", 'UTF-16LE'],
    );
    for (@forms) {
        my ($name, $form, $content, $encoding) = @$_;
        $content =~ s/NAME/$name/;
        rename_over($t, revoked => $encoding ? encode($encoding, $content) : $content);
        revoked_are($t, "$name dan", $form);
    }
    append($t, revoked => "viewer bob\n");
    revoked_are($t, 'ann bob dan', 'plain text appended to that');
    unlike $t->log, qr/revokes nothing/, 'with no warning';
};

subtest 'faults while nginx runs' => sub {
    rename_over($t, revoked => "viewer ann\nlink https://cdn.example.com/a?mac=working\nviewer bob lee\nviewer cat\n");
    revoked_are($t, 'ann cat', 'a faulty line costs no other');
    logs($t, qr/\[warn\].*revoked:2: this line revokes nothing: a link's id.*\n.*revoked:3: .*%20/, 'and is logged with its number');
    unlike $t->log, qr/mac=working/, 'but not quoted';
    my @faults = (
        ['no such file',                            sub { unlink $list }],
        ['it is not a file',                        sub { mkdir $list }],
        ['the list has more than 12,000,000 lines', sub { $t->write(long => "\n" x 12_000_001); rmdir $list; rename $t->dir . '/long', $list }],
    );
    for (@faults) {
        my ($cause, $spoil) = @$_;
        $spoil->();
        logs($t, qr/\[error\].* cannot read \S+revoked: $cause.*; the last list stays in force/, $cause);
        ok !$t->reload, 'a reload is refused';
        revoked_are($t, 'ann cat', 'the last list stays');
    }
    cmp_ok metrics($t)->{revocations_read_failures_total}, '>=', 3, 'each failure is counted';
    my $stale = metrics($t)->{revocations_read_timestamp_seconds};
    rename_over($t, revoked => "viewer bob\n");
    revoked_are($t, 'bob', 'a good file is taken again');
    wait_for('the time of reading', sub { metrics($t)->{revocations_read_timestamp_seconds} > $stale });
};

subtest 'killed workers and reloads' => sub {
    append($t, revoked => "viewer cat\n");
    revoked_are($t, 'bob cat', 'before');
    kill_workers($t);
    $t->verdict_is(link_of('cat'), 'revoked', 'a new worker knows at once what the master never read');
    $t->write(revoked => "viewer bob\n");
    revoked_are($t, 'bob', 'and follows the file');
    ok $t->reload, 'a reload';
    $t->verdict_is(link_of('bob'), 'revoked', 'holds at once');

    # A request that has begun keeps its old worker.
    my $slow = $t->connect;
    print { $slow->{socket} } 'GET ', link_of('dan'), " HTTP/1.1\r\n";
    is scalar(grep { status($t, link_of('dan')) eq 'valid' } 1 .. 5), 5, 'before the next';
    my %old = map { $_ => 1 } $t->workers;
    kill HUP => $t->pid;
    wait_for('the old workers to wind down', sub { my $log = $t->log; !grep { $log !~ /\] $_#\d+: gracefully shutting down/ } keys %old });
    append($t, revoked => "viewer dan\nmark\n");
    revoked_are($t, 'bob dan', 'the new workers follow the file');
    wait_for('an old worker to read it', sub { grep { $old{$_} } $t->log =~ /(\d+)#\d+: \S+ \S+revoked:3: this line revokes nothing: an entry/g });
    print { $slow->{socket} } "Host: a\r\n\r\n";
    is $slow->read_response('GET')->{'x-status'}, 'revoked', 'and so does an old one';
};

subtest 'nginx -s needs no list' => sub {
    unlink $list;
    is run($t->command, qw(-s reopen))->{exit}, 0, 'so nginx can be stopped without one';
};
$t->stop;

subtest 'faults when nginx loads' => sub {
    my $check = sub { my $other = nginx(); $_[0]->($other, $other->dir . '/revoked'); join ' ', map { $_ || 0 } $other->check($LIST_SERVER) };
    like $check->(sub { unlink $_[1] }), qr/^0 .*cannot read the revocations in \S+revoked: no such file/s, 'missing';
    like $check->(sub { unlink $_[1]; succeed('mkfifo', $_[1]) }), qr/^0 .*it is not a file/s,                        'a named pipe';
    like $check->(sub { truncate $_[1], 2**30 + 1 }),              qr/^0 .*more than 1 GiB/s,                         'too large';
    like $check->(sub { append($_[0], revoked => "oops\n") }),     qr/^1 .*\[warn\].*revoked:2: this line revokes/s, 'a faulty line only warns';
};

subtest "the workers' user" => sub {
    my $other = nginx()->configure($LIST_SERVER);
    my ($dir, $is_root) = ($other->dir, $> == 0);
    $other->write('nginx.conf' => slurp("$dir/nginx.conf") =~ s/user root;/'user nobody ' . getgrgid((getpwnam 'nobody')[3]) . ';'/er);
    chmod 0755, $dir;
    my $lock = sub { chmod $is_root ? oct 600 : 0, "$dir/revoked" };
    $lock->();
    my $who = $is_root ? "the workers' user " : '';
    like run($other->command, '-t')->{err}, qr/${who}cannot read the revocations in \S+revoked: permission denied.*test failed/si, 'nginx -t tries its rights';
    chmod 0644, "$dir/revoked";
    my $rights = sub { join '', slurp('/proc/' . $other->pid . '/status') =~ /^((?:Uid|Gid|Groups|CapEff):.*)/mg };
    $other->start;
    $lock->();
    logs($other, qr/cannot read \S+revoked: permission denied; the last/, 'a list that is locked later');
    ok !$other->reload, 'fails a reload';
    is $rights->(), join('', slurp("/proc/$$/status") =~ /^((?:Uid|Gid|Groups|CapEff):.*)/mg), 'the master has its own rights back';
    revoked_are($other, 'ann', 'the last list stays');
    chmod 0644, "$dir/revoked";
    append($other, revoked => "viewer bob\n");
    revoked_are($other, 'ann bob', 'until it can be read');
    $other->stop;
};

subtest 'master_process off' => sub {
    my $single = nginx(main => 'master_process off;')->start($LIST_SERVER);
    rename_over($single, revoked => "viewer bob\n");
    revoked_are($single, 'bob', 'the one process follows the file');
    $single->stop;
};

my %masters;
END { kill TERM => keys %masters }

# nginx upgrades only as a daemon.
subtest 'a binary upgrade that is taken back' => sub {
    my $daemon = nginx()->configure($LIST_SERVER);
    my ($binary, @arguments) = $daemon->command;
    $daemon->write('nginx.conf' => slurp($daemon->dir . '/nginx.conf') =~ s/daemon off;//r);
    succeed(succeed(qw(sh -c), 'command -v "$0"', $binary) =~ s/\n//r, @arguments);
    my $master = sub { slurp($daemon->dir . '/nginx.pid') =~ s/\n//r };
    my $signal = sub { kill $_[0], $_[1]; wait_for("$_[2] workers after $_[0]", do { my $count = $_[2]; sub { $daemon->workers == $count } }) };
    wait_for('nginx to start', sub { $daemon->workers && $master->() });
    $masters{ my $old = $master->() } = 1;
    $signal->(USR2 => $old, 2);
    $masters{ my $new = $master->() } = 1;
    $signal->(WINCH => $old, 1);
    rename_over($daemon, revoked => "viewer bob\n");
    revoked_are($daemon, 'bob', 'the new binary follows the file');
    # With no worker left, these requests wait in the backlog and are the old binary's first.
    $signal->(WINCH => $new, 0);
    my %waiting = map { $_ => $daemon->connect } qw(ann bob);
    print { $waiting{$_}{socket} } 'GET ', link_of($_), " HTTP/1.1\r\nHost: a\r\n\r\n" for keys %waiting;
    $signal->(HUP => $old, 1);
    is $waiting{bob}->read_response('GET')->{'x-status'}, 'revoked', 'the old one knows a new entry from its first request';
    is $waiting{ann}->read_response('GET')->{'x-status'}, 'valid',   'and a removed one';
    kill QUIT => $new;
    wait_for('the old master to be back', sub { $master->() eq $old });
    $signal->(QUIT => $old, 0);
    wait_for('nginx to stop', sub { !$master->() });
    %masters = ();
    unlike $daemon->log, qr/\[(?:alert|crit)\]/, 'with no alert';
};

done_testing;
