#!/usr/bin/env perl

# nginx and sync agree on what has happened to a list that is deleted, recreated or replaced.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Carp qw(croak);
use Encode qw(encode);
use Test::More;
use Time::HiRes ();

use SignedUrls::Leaks;
use SignedUrls::Nginx;
use SignedUrls::Redis;
use SignedUrls::Sync;

sub created {
    my ($id, @viewers) = @_;
    return join '', "# Created by signed-urls. nginx adds this list to the one in force until its next reload.\n",
        sprintf("# id: %032x\n", $id), map {"viewer $_\n"} @viewers;
}

my $redis = SignedUrls::Redis->new->start;
$redis->add('*', kind => 'viewer', id => 'dan');

# Starts nginx and sync on one list, and waits until sync has read it and added the stream's entry.
sub start {
    my ($list) = @_;
    my $t = SignedUrls::Nginx->new;
    $t->write(list => $list, 'policy.yaml' => "{ revocations: list, default: { algorithm: jwt, secret: $JWT_SECRET, viewer: sub } }");
    $t->start("server { listen 127.0.0.1:%%PORT%%; signed_urls_config policy.yaml; $SHOW location / { empty_gif; } }");
    start_sync($t, $redis->url);
    becomes($t, jwt('/a', sub => 'dan'), 'revoked', 'sync is running');
    return $t;
}

sub stop { my ($t) = @_; end($t->{sync}); return $t->stop }

subtest 'undo after sync has restored a deleted list' => sub {
    my $t = start("viewer ann\nviewer bob\n");
    unlink $t->dir . '/list';
    logs($t, qr/\[warn\].*list was created anew by signed-urls, and it has all of the earlier entries/, 'nginx finds no entry missing');
    # A retained entry becomes an ordinary one within a second of being listed.
    Time::HiRes::sleep(1);
    rename_over($t, list => list($t) =~ s/viewer ann\n//r);
    revoked_are($t, 'bob dan', 'deleting a line undoes the revocation');
    stop($t);
};

subtest 'a backup that is moved back' => sub {
    my $t = start(created(1, qw(ann bob)));
    unlink $t->dir . '/list';
    logs($t, qr/list was created anew/, 'sync creates another list');
    says($t, qr/restored 3 of its entries/, 'and says so');
    rename_over($t, list => created(1, qw(ann dan)));
    says($t, qr/entries have left the list/, 'sync does not take the backup for a new list');
    revoked_are($t, 'ann dan', 'nor does nginx');
    stop($t);
};

for my $encoding (qw(UTF-8 UTF-16LE UTF-16BE)) {
    subtest "a created list in $encoding with a byte-order mark" => sub {
        my $t = start("viewer ann\n");
        rename_over($t, list => encode($encoding, "\x{FEFF}" . created(1, 'bob')));
        wait_for('sync to notice', sub { said($t) =~ /restored|have left/ });
        like said($t), qr/restored 2 of its entries/, 'sync restores the earlier entries';
        ok $t->reload, 'nginx reloads';
        revoked_are($t, 'ann bob dan', 'no revocation is lost');
        stop($t);
    };
}

subtest 'an edit that keeps the size and the modification time' => sub {
    my $t    = start('');
    my $path = $t->dir . '/list';
    # Stop sync, so that it sees only the result of the edit.
    pause($t->{sync});
    succeed('touch', '-r', $path, "$path.time");
    open my $file, '+<:raw', $path or croak "list: $!";
    print {$file} "viewer cat\n";
    close $file or croak "list: $!";
    succeed('touch', '-r', "$path.time", $path);
    revoked_are($t, 'cat', 'nginx sees the edit');
    resume($t->{sync});
    revoked_are($t, 'cat dan', "sync sees it too, and puts the stream's entry back");
    stop($t);
};

done_testing;
