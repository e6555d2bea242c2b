# frozen_string_literal: true

class SplitNames < ActiveRecord::Migration[6.1]
  class Person < ActiveRecord::Base; end

  PARTS = %i[first_name last_name].freeze

  def up
    PARTS.each { |part| add_column :people, part, :string }
    Person.find_each do |person|
      first_name, last_name = person.name.split(' ', 2)
      raise "cannot split #{person.name}" unless last_name

      person.update!(first_name:, last_name:)
    end
    PARTS.each { |part| change_column_null :people, part, false }
    remove_column :people, :name
  end
end
