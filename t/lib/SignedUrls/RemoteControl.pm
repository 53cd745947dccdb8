package SignedUrls::RemoteControl;

# A page on https://www.example.com in Chromium, which runs a recipe's script as the test tells it to.
# The other half is t/clients/remote-control.js. nginx must have $PLAYER_SITES.

use strict;
use warnings;

use File::Copy qw(copy);
use JSON::PP qw(encode_json);

use SignedUrls::Media;
use SignedUrls::Nginx;

sub new {
    my ($class, $t) = @_;
    $t->write('page/commands.json' => '[]',
        'page/index.html' => '<meta charset="utf-8"><body><script src="hls.min.js"></script><script type="module" src="remote-control.js"></script>');
    copy($_, $t->dir . '/page') or die "$_: $!\n"
        for "$TARGET/clients/node_modules/hls.js/dist/hls.min.js", "$ROOT/t/clients/remote-control.js", glob $t->dir . '/*.js';
    return bless { nginx => $t, commands => [], pid => start_chromium($t, 'https://www.example.com/') }, $class;
}

# Returns when the page has carried out the action.
sub command {
    my ($self, $action, $name, %arguments) = @_;
    my $count = push @{ $self->{commands} }, { action => $action, name => $name, %arguments };
    my $dir   = $self->{nginx}->write('page/next.json' => encode_json($self->{commands}))->dir;
    rename "$dir/page/next.json", "$dir/page/commands.json" or die "commands.json: $!\n";
    wait_for("the page to $action $name", sub { $self->events('done') =~ /\b$count\z/ });
    return;
}

# What the page has reported under this name, in order.
sub events {
    my ($self, $name) = @_;
    return join ' ', slurp($self->{nginx}->dir . '/reports.log') =~ /^\Q$name\E=(.*)\n/mg;
}

sub quit { return end($_[0]{pid}) }

1;
